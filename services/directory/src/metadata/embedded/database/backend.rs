//! redb on a file that is not the operating system's.

use std::sync::Arc;
use std::{fmt, io};

use bytes::Bytes;
use hayloft_common::model::extent::Extent;
use hayloft_common::runtime::disk::File;
use redb::{BackendError, StorageBackend};

pub struct Backend(pub Arc<dyn File>);

impl fmt::Debug for Backend {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Backend")
    }
}

impl StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.length()?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let found = self.0.read(Extent { offset, bytes: out.len() as u64 })?;
        if found.len() < out.len() {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        out.copy_from_slice(&found);
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        Ok(self.0.truncate(length)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.sync()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(self.0.write(offset, &[Bytes::copy_from_slice(data)])?)
    }
}
