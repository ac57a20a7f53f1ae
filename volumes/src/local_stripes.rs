//! Decoding from files that are all at hand, as the offline tools have them.

use std::io;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use hayloft_common::model::ids::VolumeId;
use hayloft_common::model::stripe::Layout;
use hayloft_common::model::stripe::Seal;

use crate::extent::Extent;
use crate::parity::coding::Pieces;
use crate::parity::file::ParityFile;
use crate::volume::Volume;
use crate::witness::Rebuilder;

#[derive(Default)]
pub struct LocalStripes {
    pub volumes: Vec<Weak<Volume>>,
    pub parity: Vec<ParityFile>,
}

impl LocalStripes {
    fn decode(&self, layout: &Arc<Layout>, wanted: usize, blocks: Extent) -> Option<Vec<u8>> {
        let mut pieces = Pieces::new(layout.clone(), blocks);
        for file in self.parity.iter().filter(|file| file.layout == *layout) {
            file.read(blocks).into_iter().for_each(|cells| pieces.add_cells(file.row, cells));
        }
        for volume in self.volumes.iter().filter_map(Weak::upgrade) {
            if let Some(member) = layout.stripe.place_of(volume.id())
                && let Ok((bytes, _)) =
                    volume.read_body(layout.stripe.id, layout.bodies[member], blocks)
            {
                pieces.add_member(member, bytes);
            }
        }
        pieces.decode(wanted)
    }
}

impl Rebuilder for LocalStripes {
    fn rebuild(&self, volume: VolumeId, seal: Seal, blocks: Extent) -> io::Result<Bytes> {
        let decoded = self.parity.iter().find_map(|ParityFile { layout, .. }| {
            let wanted = layout
                .stripe
                .place_of(volume)
                .filter(|&member| layout.bodies[member].seal == seal)?;
            self.decode(layout, wanted, blocks)
        });
        decoded
            .map(Bytes::from)
            .ok_or_else(|| io::Error::other("too few files of its stripe are here to decode it"))
    }
}
