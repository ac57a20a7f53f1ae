//! The two encodings. Messages have the named one, and the catalog's rows either.
//!
//! A type that is stored in the positional one gains a field by marking it as
//! [`added`](crate::model::added). An enum gains a variant only where no earlier release can be sent it.

use serde::Serialize;
use serde::de::DeserializeOwned;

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
            Self::Named => {
                let mut reader =
                    rmp_serde::Deserializer::from_read_ref(bytes).with_human_readable();
                T::deserialize(&mut reader).map_err(|_| ())
            }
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
