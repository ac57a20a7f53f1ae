//! Rendered sizes.

use std::io::Cursor;

use image::metadata::Orientation;
use image::{DynamicImage, Frame, GenericImageView, ImageFormat, Rgb, RgbImage, Rgba, RgbaImage};
use jpeg_encoder::{ColorType, Encoder};

use crate::harness::pictures::{CORNERS, jpeg_of, quarters};
use crate::harness::{Layout, Site, noise};

crate::in_both_layouts!(sizes_are_stored_or_rendered_on_request);

fn thumb(site: &Site, photo: &[u8]) -> DynamicImage {
    let reply = site.front.get(&format!("{}/thumb", site.front.upload(photo))).expect(200);
    assert_eq!(
        reply.header("content-type"),
        image::guess_format(&reply.body).unwrap().to_mime_type()
    );
    assert!(
        memchr::memmem::find(&reply.body, b"Exif").is_none()
            && memchr::memmem::find(&reply.body, b"GPS here").is_none()
    );
    image::load_from_memory(&reply.body).unwrap()
}

#[track_caller]
fn assert_colour(image: &DynamicImage, x: u32, y: u32, expected: [u8; 3]) {
    let found = image.get_pixel(x, y);
    assert!(
        (0..3).all(|at| found[at].abs_diff(expected[at]) <= 8),
        "{found:?} is not {expected:?}"
    );
}

#[track_caller]
fn assert_upright(image: &DynamicImage) {
    assert_eq!(image.dimensions(), (160, 80));
    (0..4).for_each(|at| {
        assert_colour(image, 40 + at % 2 * 80, 20 + at / 2 * 40, CORNERS[at as usize])
    });
}

fn encoded(image: impl Into<DynamicImage>, format: ImageFormat) -> Vec<u8> {
    let mut bytes = Vec::new();
    image.into().write_to(Cursor::new(&mut bytes), format).unwrap();
    bytes
}

fn sizes_are_stored_or_rendered_on_request(layout: Layout) {
    let mut site = Site::start(layout, &["--photo-sizes=thumb=160,card=240,wall=4000"]);
    let photo = jpeg_of(&quarters(320, 160), |_| ());
    let put = site.front.put("/photos/a?cookie=1&sizes=card", &photo).expect(201);
    let address = put.field("address");
    assert_eq!(put.json()["sizes"], serde_json::json!({"card": format!("{address}/card")}));
    assert_eq!(site.front.json("/photos")["photos"][0]["sizes"], put.json()["sizes"]);
    for (size, width, caching) in
        [("card", 240, "31536000, immutable"), ("thumb", 160, "=86400"), ("wall", 320, "=86400")]
    {
        let reply = site.front.get(&format!("{address}/{size}.jpg")).expect(200);
        assert!(
            reply.header("cache-control").ends_with(caching)
                && reply.header("surrogate-key") == "1-1"
        );
        assert_eq!(reply.header("etag").contains("-r1-"), size != "card");
        assert_eq!(image::load_from_memory(&reply.body).unwrap().width(), width);
        site.front.assert_serves(&format!("/photos/a?cookie=1&size={size}"), &reply.body);
    }
    site.front.assert_serves(&address, &photo);
    site.front.get(&format!("{address}/small")).expect(404);

    site.stop();
    site.processes[0].arguments.pop();
    site.resume();
    site.front.get(&format!("{address}/card")).expect(200);
    site.front.get(&format!("{address}/thumb")).expect(200);
    site.front.call("DELETE", &address).expect(204);
    ["card", "thumb"]
        .iter()
        .for_each(|size| drop(site.front.get(&format!("{address}/{size}")).expect(404)));
}

#[test]
fn every_orientation_comes_out_upright_with_no_exif() {
    let site = Site::start(Layout::Serve, &[]);
    for (number, undone_by) in (1..=8).zip([1, 2, 3, 4, 5, 8, 7, 6]) {
        let mut stored = DynamicImage::from(quarters(320, 160));
        stored.apply_orientation(Orientation::from_exif(undone_by).unwrap());
        let exif = [
            &b"II*\0\x08\0\0\0\x01\0\x12\x01\x03\0\x01\0\0\0"[..],
            &[number, 0, 0, 0, 0, 0, 0, 0],
            b"GPS here",
        ]
        .concat();
        assert_upright(&thumb(
            &site,
            &jpeg_of(&stored.into_rgb8(), |it| it.add_exif_metadata(&exif).unwrap()),
        ));
    }
    let flawed = jpeg_of(&quarters(320, 160), |encoder| {
        encoder.add_exif_metadata(b"II*\0\xff\xff\xff\x7f").unwrap();
        encoder.add_icc_profile(&noise(1, 300)).unwrap();
    });
    assert_upright(&thumb(&site, &flawed));
}

#[test]
fn every_format_is_read_and_transparency_is_kept() {
    let site = Site::start(Layout::Serve, &[]);
    assert_upright(&thumb(&site, &jpeg_of(&quarters(320, 160), |it| it.set_progressive(true))));
    for format in [ImageFormat::Png, ImageFormat::WebP, ImageFormat::Gif, ImageFormat::Tiff] {
        assert_upright(&thumb(&site, &encoded(quarters(320, 160), format)));
        let half_clear =
            RgbaImage::from_fn(
                320,
                160,
                |x, _| if x < 160 { Rgba([0; 4]) } else { Rgba([255; 4]) },
            );
        let image = thumb(&site, &encoded(half_clear, format));
        assert_eq!([image.get_pixel(9, 9)[3], image.get_pixel(150, 9)[3]], [0, 255]);
        assert_colour(&image, 80, 9, [255; 3]);
    }
    let (mut animation, frames) = (Vec::new(), [quarters(320, 160), RgbImage::new(320, 160)]);
    let frames = frames.map(|frame| Frame::new(DynamicImage::from(frame).into_rgba8()));
    image::codecs::gif::GifEncoder::new(&mut animation).encode_frames(frames).unwrap();
    assert_upright(&thumb(&site, &animation));

    let large = [encoded(quarters(320, 160), ImageFormat::Png), vec![0; 9 << 20]].concat();
    let stored = site.front.send("POST", "/blobs?sizes=thumb", &[], &large).json();
    assert_upright(
        &image::load_from_memory(&site.front.get(stored["sizes"]["thumb"].as_str().unwrap()).body)
            .unwrap(),
    );
}

#[test]
fn grey_cmyk_and_wide_gamut_come_out_in_srgb() {
    let site = Site::start(Layout::Serve, &[]);
    for (kind, pixel, expected) in [
        (ColorType::Luma, &[90][..], [90; 3]),
        (ColorType::Cmyk, &[255, 0, 0, 0], [0, 255, 255]),
        (ColorType::CmykAsYcck, &[0, 255, 255, 51], [204, 0, 0]),
    ] {
        let mut photo = Vec::new();
        Encoder::new(&mut photo, 95).encode(&pixel.repeat(32 * 32), 32, 32, kind).unwrap();
        assert_colour(&thumb(&site, &photo), 9, 9, expected);
    }
    // This is how Display P3 writes the pure red of sRGB.
    let (red, profile) =
        (RgbImage::from_pixel(32, 32, Rgb([234, 51, 35])), moxcms::ColorProfile::new_display_p3());
    let photo = jpeg_of(&red, |it| it.add_icc_profile(&profile.encode().unwrap()).unwrap());
    assert_colour(&thumb(&site, &photo), 9, 9, [255, 0, 0]);
}

#[test]
fn what_cannot_be_rendered_is_served_and_says_why() {
    let site = Site::start(Layout::Serve, &[]);
    let mut huge_jpeg = jpeg_of(&quarters(16, 16), |_| ());
    let frame = memchr::memmem::find(&huge_jpeg, b"\xff\xc0").unwrap();
    huge_jpeg[frame + 5..frame + 9].fill(0xf0);
    let mut huge_gif = encoded(quarters(16, 16), ImageFormat::Gif);
    huge_gif[6..10].fill(0xf0);
    for (photo, why) in [
        (&b"%PDF-1.7"[..], "not a JPEG"),
        (b"\x89PNG\r\n\x1a\nbroken", "malformed"),
        (&huge_jpeg, "256 megapixels"),
        (&huge_gif, "256 megapixels"),
    ] {
        let stored = site.front.send("POST", "/blobs?sizes=all", &[], photo).expect(201);
        site.front.assert_serves(&stored.field("url"), photo);
        let refusal = site
            .front
            .get(&format!("{}/thumb", stored.field("url")))
            .expect_problem(422, "cannot_render");
        assert!(refusal.field("detail").contains(why), "{}", refusal.field("detail"));
    }
}
