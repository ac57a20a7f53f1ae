//! Splits MessagePack into its tokens.

use rmp::Marker;

/// It says no more, since a decoder's words can quote a value, and so a cookie.
#[derive(Debug, thiserror::Error)]
#[error("it is not the MessagePack that was expected")]
pub struct Unreadable;

impl serde::de::Error for Unreadable {
    fn custom<T>(_: T) -> Self {
        Self
    }
}

#[derive(Clone, Copy)]
pub enum Token<'de> {
    Nil,
    Bool(bool),
    Unsigned(u64),
    Signed(i64),
    Float(f64),
    Text(&'de str),
    Binary(&'de [u8]),
    /// That many values follow.
    Array(usize),
    /// That many pairs follow.
    Map(usize),
}

#[derive(Clone, Copy)]
pub struct Tokens<'de>(pub &'de [u8]);

impl<'de> Tokens<'de> {
    fn take(&mut self, bytes: usize) -> Result<&'de [u8], Unreadable> {
        self.0.split_off(..bytes).ok_or(Unreadable)
    }

    fn fixed<const BYTES: usize>(&mut self) -> Result<[u8; BYTES], Unreadable> {
        self.take(BYTES)?.try_into().map_err(|_| Unreadable)
    }

    /// One that has that many bytes itself.
    fn length(&mut self, bytes: usize) -> Result<usize, Unreadable> {
        Ok(self.take(bytes)?.iter().fold(0, |length, &byte| length << 8 | usize::from(byte)))
    }

    fn counted(&mut self, length_bytes: usize) -> Result<&'de [u8], Unreadable> {
        let length = self.length(length_bytes)?;
        self.take(length)
    }

    pub fn skip_nil(&mut self) -> bool {
        let rest = self.0.strip_prefix(&[Marker::Null.to_u8()]);
        self.0 = rest.unwrap_or(self.0);
        rest.is_some()
    }

    pub fn read(&mut self) -> Result<Token<'de>, Unreadable> {
        let text = |bytes| str::from_utf8(bytes).map(Token::Text).map_err(|_| Unreadable);
        let [marker] = self.fixed()?;
        Ok(match Marker::from_u8(marker) {
            Marker::Null => Token::Nil,
            Marker::True => Token::Bool(true),
            Marker::False => Token::Bool(false),
            Marker::FixPos(number) => Token::Unsigned(number.into()),
            Marker::U8 => Token::Unsigned(u8::from_be_bytes(self.fixed()?).into()),
            Marker::U16 => Token::Unsigned(u16::from_be_bytes(self.fixed()?).into()),
            Marker::U32 => Token::Unsigned(u32::from_be_bytes(self.fixed()?).into()),
            Marker::U64 => Token::Unsigned(u64::from_be_bytes(self.fixed()?)),
            Marker::FixNeg(number) => Token::Signed(number.into()),
            Marker::I8 => Token::Signed(i8::from_be_bytes(self.fixed()?).into()),
            Marker::I16 => Token::Signed(i16::from_be_bytes(self.fixed()?).into()),
            Marker::I32 => Token::Signed(i32::from_be_bytes(self.fixed()?).into()),
            Marker::I64 => Token::Signed(i64::from_be_bytes(self.fixed()?)),
            Marker::F32 => Token::Float(f32::from_be_bytes(self.fixed()?).into()),
            Marker::F64 => Token::Float(f64::from_be_bytes(self.fixed()?)),
            Marker::FixStr(length) => text(self.take(length.into())?)?,
            Marker::Str8 => text(self.counted(1)?)?,
            Marker::Str16 => text(self.counted(2)?)?,
            Marker::Str32 => text(self.counted(4)?)?,
            Marker::Bin8 => Token::Binary(self.counted(1)?),
            Marker::Bin16 => Token::Binary(self.counted(2)?),
            Marker::Bin32 => Token::Binary(self.counted(4)?),
            Marker::FixArray(length) => Token::Array(length.into()),
            Marker::Array16 => Token::Array(self.length(2)?),
            Marker::Array32 => Token::Array(self.length(4)?),
            Marker::FixMap(length) => Token::Map(length.into()),
            Marker::Map16 => Token::Map(self.length(2)?),
            Marker::Map32 => Token::Map(self.length(4)?),
            _ => return Err(Unreadable),
        })
    }

    /// With all that is in it.
    pub fn skip_value(&mut self) -> Result<(), Unreadable> {
        let mut left: usize = 1;
        while left > 0 {
            let inner = match self.read()? {
                Token::Array(values) => values,
                Token::Map(pairs) => pairs.saturating_mul(2),
                _ => 0,
            };
            left = (left - 1).saturating_add(inner);
        }
        Ok(())
    }
}
