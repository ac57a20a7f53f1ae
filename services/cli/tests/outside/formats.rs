//! The formats that libvips and ffmpeg read.

mod confinement;

use std::fs;
use std::process::Command;

use image::GenericImageView;

use crate::harness::pictures::{assert_colour, assert_upright, jpeg_of, quarters};
use crate::harness::{Layout, Site};

/// Runs a command that makes `output` from `in.jpg` or `in.avif`.
fn made(site: &Site, line: &str, output: &str) -> Vec<u8> {
    fs::write(site.scratch.path().join("in.jpg"), jpeg_of(&quarters(640, 320), |_| ())).unwrap();
    let outcome =
        Command::new("sh").args(["-ec", line]).current_dir(site.scratch.path()).output().unwrap();
    assert!(outcome.status.success(), "{outcome:?}");
    fs::read(site.scratch.path().join(output)).unwrap()
}

#[track_caller]
fn assert_renders(site: &Site, file: &[u8]) {
    let stored = site.front.send("POST", "/blobs?sizes=small", &[], file);
    let thumb = site.front.get(&(stored.field("address") + "/thumb")).expect(200);
    assert_upright(&image::load_from_memory(&thumb.body).unwrap());
    assert!(stored.json()["width"] == 640 && stored.json()["height"] == 320, "{}", stored.json());
}

#[test]
fn libvips_reads_what_is_not_built_in_and_writes_avif() {
    let site = Site::start(Layout::Serve, &[]);
    for output in
        ["a.heic", "a.avif", "a.jxl", "a.jp2", "a.tif[compression=jpeg,tile]", "a.tif[bigtiff]"]
    {
        println!("{output}");
        assert_renders(
            &site,
            &made(
                &site,
                &format!("vips copy in.jpg '{output}'"),
                output.split('[').next().unwrap(),
            ),
        );
    }
    assert_renders(&site, &made(&site, "vips colourspace in.jpg a.tif lab", "a.tif"));
    let tagged = "vips icc_transform in.jpg a.heic p3 --input-profile srgb";
    let thumb = site.front.get(&(site.front.upload(&made(&site, tagged, "a.heic")) + "/thumb"));
    let expected = made(&site, "vips icc_transform a.heic a.png srgb --embedded", "a.png");
    let [red, green, blue, _] = image::load_from_memory(&expected).unwrap().get_pixel(9, 9).0;
    assert_colour(&image::load_from_memory(&thumb.body).unwrap(), 9, 9, [red, green, blue]);

    let address = site.front.upload(&jpeg_of(&quarters(640, 320), |_| ()));
    let avif = site.front.get(&format!("{address}/thumb/avif")).expect(200);
    assert_eq!(avif.header("content-type"), "image/avif");
    fs::write(site.scratch.path().join("in.avif"), &avif.body).unwrap();
    assert_upright(
        &image::load_from_memory(&made(&site, "vips copy in.avif a.png", "a.png")).unwrap(),
    );
    let broken = site.front.get(&(site.front.upload(&avif.body[..100]) + "/thumb")).expect(422);
    assert!(broken.field("detail").contains("cannot read AVIF"), "{}", broken.field("detail"));
}

#[test]
fn a_video_gives_an_upright_poster() {
    let site = Site::start(Layout::Serve, &[]);
    let film = |output: &str| {
        made(
            &site,
            &format!("ffmpeg -y -loop 1 -i in.jpg -t 0.2 -pix_fmt yuv420p {output}"),
            output,
        )
    };
    for output in ["a.mp4", "a.mkv", "a.avi"] {
        assert_renders(&site, &film(output));
    }

    // Newer versions of ffmpeg have an option for it.
    let turn = "ffmpeg -display_rotation 90 -i a.mp4 -c copy a.mov || ffmpeg -i a.mp4 -c copy -metadata:s:v rotate=90 a.mov";
    let poster =
        site.front.get(&(site.front.upload(&made(&site, turn, "a.mov")) + "/thumb")).expect(200);
    assert_eq!(image::load_from_memory(&poster.body).unwrap().dimensions(), (80, 160));
}

#[test]
fn a_tool_cannot_read_the_data_folder() {
    let site = Site::start(Layout::Serve, &[]);
    let address = site.front.upload(b"private");
    let output = crate::harness::hayloft()
        .args(["image-worker", "/bin/cat"])
        .arg(site.volume_file(crate::harness::volume_of(&address)))
        .output()
        .unwrap();
    let was_refused = output.stdout.is_empty()
        && String::from_utf8_lossy(&output.stderr).contains("Permission denied");
    site.front.get(&format!("{address}/thumb")).expect(422);
    assert_ne!(was_refused, site.processes[0].log().contains("has no Landlock"));
}
