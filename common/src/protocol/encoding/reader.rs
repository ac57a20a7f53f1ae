//! Reads what `rmp_serde` writes.
//!
//! That crate's own reader offers every kind of token to every type, which is most of what there is to
//! compile in this crate. This one offers each type the kind that it asks for.

use serde::de::value::BorrowedStrDeserializer;
use serde::de::{self, DeserializeSeed, Deserializer, Visitor};

use super::tokens::{Token, Tokens, Unreadable};

const DEPTH_MAX: usize = 64;

type Result<T> = std::result::Result<T, Unreadable>;

pub struct Reader<'de> {
    tokens: Tokens<'de>,
    depth: usize,
}

/// Of an array or a map.
struct Contents<'a, 'de> {
    reader: &'a mut Reader<'de>,
    left: usize,
}

impl<'de> Reader<'de> {
    pub fn new(bytes: &'de [u8]) -> Self {
        Self { tokens: Tokens(bytes), depth: 0 }
    }

    fn text(&mut self) -> Result<&'de str> {
        let Token::Text(text) = self.tokens.read()? else { return Err(Unreadable) };
        Ok(text)
    }

    fn enter(&mut self, left: usize) -> Result<Contents<'_, 'de>> {
        self.depth += 1;
        // Each takes a byte at least, so no length can ask for more memory than the message backs.
        let is_sound = self.depth <= DEPTH_MAX && left <= self.tokens.0.len();
        if is_sound { Ok(Contents { reader: self, left }) } else { Err(Unreadable) }
    }

    fn array(&mut self) -> Result<Contents<'_, 'de>> {
        let Token::Array(values) = self.tokens.read()? else { return Err(Unreadable) };
        self.enter(values)
    }

    fn map(&mut self) -> Result<Contents<'_, 'de>> {
        let Token::Map(pairs) = self.tokens.read()? else { return Err(Unreadable) };
        self.enter(pairs)
    }

    fn peek(&self) -> Result<Token<'de>> {
        let mut ahead = self.tokens;
        ahead.read()
    }
}

impl Contents<'_, '_> {
    fn leave(self) -> Result<()> {
        self.reader.depth -= 1;
        if self.left == 0 { Ok(()) } else { Err(Unreadable) }
    }
}

/// Each of those methods does what the first does.
macro_rules! same_as {
    ($first:ident: $($other:ident)*) => {$(
        fn $other<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            self.$first(visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for &mut Reader<'de> {
    type Error = Unreadable;

    same_as!(deserialize_f64: deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64);
    same_as!(deserialize_f64: deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64);
    same_as!(deserialize_f64: deserialize_f32);
    same_as!(deserialize_str: deserialize_string deserialize_char deserialize_identifier);
    same_as!(deserialize_any: deserialize_bool deserialize_unit deserialize_bytes deserialize_byte_buf);

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.peek()? {
            Token::Array(_) => return self.deserialize_seq(visitor),
            Token::Map(_) => return self.deserialize_map(visitor),
            Token::Text(_) => return self.deserialize_str(visitor),
            _ => {}
        }
        match self.tokens.read()? {
            Token::Bool(value) => visitor.visit_bool(value),
            Token::Unsigned(number) => visitor.visit_u64(number),
            Token::Signed(number) => visitor.visit_i64(number),
            Token::Float(number) => visitor.visit_f64(number),
            Token::Binary(bytes) => visitor.visit_borrowed_bytes(bytes),
            _ => visitor.visit_unit(),
        }
    }

    /// Any number, since each is written in the shortest form that holds it.
    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.tokens.read()? {
            Token::Unsigned(number) => visitor.visit_u64(number),
            Token::Signed(number) => visitor.visit_i64(number),
            Token::Float(number) => visitor.visit_f64(number),
            _ => Err(Unreadable),
        }
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_borrowed_str(self.text()?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if self.tokens.skip_nil() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.tokens.skip_value()?;
        visitor.visit_unit()
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value> {
        self.array()?.leave()?;
        visitor.visit_unit()
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let mut contents = self.array()?;
        let value = visitor.visit_seq(&mut contents)?;
        contents.leave().map(|()| value)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &str,
        _: usize,
        visitor: V,
    ) -> Result<V::Value> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let mut contents = self.map()?;
        let value = visitor.visit_map(&mut contents)?;
        contents.leave().map(|()| value)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value> {
        self.deserialize_map(visitor)
    }

    /// A variant is its name, or a map from its name to what it holds.
    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value> {
        let has_content = matches!(self.peek()?, Token::Map(1));
        if has_content {
            self.tokens.read()?;
        }
        let contents = self.enter(usize::from(has_content))?;
        visitor.visit_enum(contents)
    }
}

impl<'de> de::SeqAccess<'de> for Contents<'_, 'de> {
    type Error = Unreadable;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>> {
        let Some(left) = self.left.checked_sub(1) else { return Ok(None) };
        self.left = left;
        seed.deserialize(&mut *self.reader).map(Some)
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.left)
    }
}

impl<'de> de::MapAccess<'de> for Contents<'_, 'de> {
    type Error = Unreadable;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>> {
        de::SeqAccess::next_element_seed(self, seed)
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value> {
        seed.deserialize(&mut *self.reader)
    }
}

impl<'de> de::EnumAccess<'de> for Contents<'_, 'de> {
    type Error = Unreadable;
    type Variant = Self;

    fn variant_seed<V: DeserializeSeed<'de>>(self, seed: V) -> Result<(V::Value, Self)> {
        let name = BorrowedStrDeserializer::new(self.reader.text()?);
        Ok((seed.deserialize(name)?, self))
    }
}

impl<'de> Contents<'_, 'de> {
    /// Of a variant.
    fn read_content<T>(mut self, read: impl FnOnce(&mut Reader<'de>) -> Result<T>) -> Result<T> {
        self.left = self.left.checked_sub(1).ok_or(Unreadable)?;
        let value = read(self.reader)?;
        self.leave().map(|()| value)
    }
}

impl<'de> de::VariantAccess<'de> for Contents<'_, 'de> {
    type Error = Unreadable;

    fn unit_variant(self) -> Result<()> {
        self.leave()
    }

    fn newtype_variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<T::Value> {
        self.read_content(|reader| seed.deserialize(reader))
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value> {
        self.read_content(|reader| reader.deserialize_seq(visitor))
    }

    fn struct_variant<V: Visitor<'de>>(self, _: &[&str], visitor: V) -> Result<V::Value> {
        self.read_content(|reader| reader.deserialize_map(visitor))
    }
}
