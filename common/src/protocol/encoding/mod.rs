//! The two encodings. Messages have the named one, and the catalog's rows either.
//!
//! A type that is stored in the positional one gains a field by marking it as
//! [`added`](crate::model::added). An enum gains a variant only where no earlier release can be sent it.

mod reader;
mod tokens;

use serde::Serialize;
use serde::de::DeserializeOwned;

use self::reader::Reader;
use crate::model::fault::{Code, Fault};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    /// MessagePack with the names of the fields. A reader passes over those that it does not know.
    Named,
    /// Postcard. Its layouts are those that release 0.1.0 stored.
    Positional,
}

impl Encoding {
    /// Appends `value` to `bytes`.
    pub fn write(self, value: &impl Serialize, mut bytes: Vec<u8>) -> Result<Vec<u8>, Fault> {
        let failed =
            |error: String| Fault::new(Code::Internal, format!("cannot encode a message: {error}"));
        match self {
            Self::Named => {
                let mut writer =
                    rmp_serde::Serializer::new(&mut bytes).with_struct_map().with_human_readable();
                value.serialize(&mut writer).map_err(|error| failed(error.to_string()))?;
                Ok(bytes)
            }
            Self::Positional => {
                postcard::to_extend(value, bytes).map_err(|error| failed(error.to_string()))
            }
        }
    }

    pub fn read<T: DeserializeOwned>(self, bytes: &[u8]) -> Result<T, Fault> {
        let outcome = match self {
            Self::Named => T::deserialize(&mut Reader::new(bytes)).map_err(drop),
            Self::Positional => postcard::from_bytes(bytes).map_err(|_| ()),
        };
        // The decoder's own words can quote a value, and so a cookie.
        outcome.map_err(|()| {
            Fault::new(
                Code::Internal,
                "cannot read a message; upgrade the nodes in the documented order",
            )
        })
    }
}

/// Ends `bytes` in a CRC32 of itself.
pub fn with_checksum(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

/// What [`with_checksum`] was given, if it is intact.
pub fn checked(bytes: &[u8]) -> Option<&[u8]> {
    let (content, checksum) = bytes.split_last_chunk()?;
    (crc32fast::hash(content).to_le_bytes() == *checksum).then_some(content)
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;

    use super::*;
    use crate::model::added;
    use crate::model::ids::Cookie;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Earlier {
        cookie: Cookie,
        data: bytes::Bytes,
    }

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Later {
        cookie: Cookie,
        #[serde(default, with = "added")]
        labels: Vec<String>,
        data: bytes::Bytes,
    }

    fn pass<T: DeserializeOwned>(encoding: Encoding, value: &impl Serialize) -> T {
        encoding.read(&encoding.write(value, Vec::new()).unwrap()).unwrap()
    }

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    enum Shape {
        Unit,
        Numbers(u8, u64, i64, f64),
        Named { text: String, data: bytes::Bytes, digest: [u8; 3], is_set: Option<bool> },
        Nested(std::collections::BTreeMap<u32, Result<(), Shape>>),
    }

    fn any_shape(random: &mut fastrand::Rng, depth: usize) -> Shape {
        let shift = random.u32(..64);
        let length = random.choice([0, 15, 16, 31, 32, 255, 256, 65_535, 65_536]).unwrap();
        match random.u8(..if depth == 0 { 3 } else { 4 }) {
            0 => Shape::Unit,
            1 => {
                Shape::Numbers(random.u8(..), random.u64(..) >> shift, random.i64(..) >> shift, 0.1)
            }
            2 => Shape::Named {
                text: "x".repeat(length),
                data: vec![7; length].into(),
                digest: [0, 127, 255],
                is_set: random.bool().then(|| random.bool()),
            },
            _ => {
                let entry =
                    |key| (key, if key == 1 { Ok(()) } else { Err(any_shape(random, depth - 1)) });
                Shape::Nested((0..length.min(16) as u32).map(entry).collect())
            }
        }
    }

    #[test]
    fn every_shape_comes_back_and_can_be_passed_over_and_none_that_is_cut_short() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let shape = any_shape(&mut random, 2);
            assert_eq!(pass::<Shape>(Encoding::Named, &shape), shape);
            let (_, after): (serde::de::IgnoredAny, u8) = pass(Encoding::Named, &(&shape, 9));
            assert_eq!(after, 9);
            let bytes = Encoding::Named.write(&shape, Vec::new()).unwrap();
            assert!(Encoding::Named.read::<Shape>(&bytes[..random.usize(..bytes.len())]).is_err());
        }
        let many = Vec::from_iter((0..65_536).map(|_| Shape::Unit));
        assert_eq!(pass::<Vec<Shape>>(Encoding::Named, &many), many);
    }

    #[test]
    fn endless_nesting_and_false_lengths_are_refused() {
        assert!(Encoding::Named.read::<serde_json::Value>(&[0x91; 100_000]).is_err());
        assert!(Encoding::Named.read::<Vec<()>>(&[0xdd, 255, 255, 255, 255]).is_err());
    }

    #[test]
    fn releases_read_each_other_and_only_the_named_encoding_carries_a_new_field() {
        let earlier = || vec![Earlier { cookie: Cookie(7), data: "x".into() }];
        let later = |labels: &[&str]| {
            let labels = labels.iter().map(|&it| it.to_owned()).collect();
            vec![Later { cookie: Cookie(7), labels, data: "x".into() }]
        };
        for encoding in [Encoding::Named, Encoding::Positional] {
            assert_eq!(pass::<Vec<Earlier>>(encoding, &later(&["a"])), earlier());
            assert_eq!(pass::<Vec<Later>>(encoding, &earlier()), later(&[]));
        }
        assert_eq!(pass::<Vec<Later>>(Encoding::Named, &later(&["a"])), later(&["a"]));
        assert_eq!(pass::<Vec<Later>>(Encoding::Positional, &later(&["a"])), later(&[]));
    }
}
