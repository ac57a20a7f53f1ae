//! Paths that only a fault leads to. A long run that misses one has stopped testing it.

/// Each by a part of the line that Hayloft logs there.
pub const LOGGED: &[&str] = &[
    "cut off a write that was never finished",
    "going on without Store",
    "caught up",
    "has come back with old copies",
    "setting aside a replica that was removed",
    "moving a photo that no key names to the trash",
    "repaired a damaged superblock",
    "rebuilt damaged blocks from the stripe",
    "going on without the data folder",
    "cannot keep the Directory's data in",
    "making the database again from the log",
    "making the database anew from the log",
    "ends in an entry that is torn",
    "a file of the log is set aside",
    "a database is set aside",
    "has a later log than the Directory's",
    "is in lost-and-found",
    "and has been merged",
    "it is being rebuilt from the volumes",
    "ahead of where it was",
    "which is damaged; it is kept as",
];

/// Each as the simulation counts it.
pub const COUNTED: &[&str] = &[
    "a condition fails",
    "a crash between two steps of file work",
    "a credential is revoked",
    "a large blob is stored",
    "a lock keeps a version",
    "a photo is restored",
    "a photo's bytes are erased",
    "a read that is decoded from a stripe",
    "a stripe is kept",
    "a sync that fails",
    "a write that finds its disk full",
    "an item of lost-and-found is purged",
    "an upload has no clear answer",
    "an upload in parts is completed",
    "the catalog is rebuilt",
];

pub fn all() -> impl Iterator<Item = &'static str> {
    LOGGED.iter().chain(COUNTED).copied()
}
