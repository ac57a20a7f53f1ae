//! Decoding from files that are all at hand, as the offline tools have them.

use std::io;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use hayloft_common::model::ids::VolumeId;
use hayloft_common::model::stripe::BodyBytes;
use hayloft_common::model::stripe::Layout;
use hayloft_common::model::stripe::Seal;

use crate::extent::Extent;
use crate::parity::coding::{Pieces, Salvage};
use crate::parity::file::ParityFile;
use crate::volume::Volume;
use crate::witness::Rebuilder;

#[derive(Default)]
pub struct LocalStripes {
    pub volumes: Vec<Weak<Volume>>,
    pub parity: Vec<ParityFile>,
}

impl LocalStripes {
    /// Lets the witnesses among `files` decode from the others, for as long as those are open.
    pub fn join(files: &[Arc<Volume>], parity: Vec<ParityFile>) {
        let volumes = files.iter().map(Arc::downgrade).collect();
        let stripes = Arc::new(Self { volumes, parity });
        for file in files {
            file.rebuild_with(stripes.clone());
        }
    }

    /// `None` if fewer than k files are here.
    fn salvage(&self, layout: &Arc<Layout>, wanted: usize, blocks: Extent) -> Option<Salvage> {
        let mut pieces = Pieces::new(layout.clone(), blocks);
        for file in self.parity.iter().filter(|file| file.layout == *layout) {
            if let Ok(cells) = file.read(blocks) {
                pieces.add_cells(file.row, cells);
            }
        }
        for volume in self.volumes.iter().filter_map(Weak::upgrade) {
            let Some(member) = layout.stripe.place_of(volume.id()) else { continue };
            let body = layout.bodies[member];
            if let Ok(BodyBytes { bytes, .. }) = volume.read_body(layout.stripe.id, body, blocks) {
                pieces.add_member(member, bytes);
            } else if !pieces.has_member(member)
                && let Some(bytes) = volume.read_former_body(body.seal, blocks)
            {
                pieces.add_member(member, bytes);
            }
        }
        pieces.may_suffice().then(|| pieces.salvage(wanted))
    }
}

impl Rebuilder for LocalStripes {
    fn rebuild(&self, volume: VolumeId, seal: Seal, blocks: Extent) -> io::Result<Bytes> {
        let salvages = self.parity.iter().filter_map(|ParityFile { layout, .. }| {
            let wanted = layout
                .stripe
                .place_of(volume)
                .filter(|&member| layout.bodies[member].seal == seal)?;
            self.salvage(layout, wanted, blocks)
        });
        let mut flawed = Vec::new();
        for salvage in salvages {
            if salvage.lost.is_empty() {
                return Ok(salvage.bytes);
            }
            flawed.push(salvage);
        }
        Salvage::best_of(flawed)
            .ok_or_else(|| io::Error::other("too few files of its stripe are here to decode it"))
    }
}
