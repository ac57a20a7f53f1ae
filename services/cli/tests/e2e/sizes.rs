//! Rendered sizes.

use std::collections::BTreeSet;
use std::io::Cursor;

use base64::prelude::{BASE64_STANDARD, Engine};
use image::metadata::Orientation;
use image::{DynamicImage, Frame, GenericImageView, ImageFormat, Rgb, RgbImage, Rgba, RgbaImage};
use jpeg_encoder::{ColorType, Encoder};

use crate::harness::pictures::{CORNERS, jpeg_of, quarters};
use crate::harness::pictures::{assert_colour, assert_upright};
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
        assert_eq!(reply.header("etag").contains("-r2-"), size != "card");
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
    for size in &["card", "thumb"] {
        site.front.get(&format!("{address}/{size}")).expect(404);
    }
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
    let mut animation = Vec::new();
    let frames = [quarters(320, 160), RgbImage::new(320, 160)];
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
    let red = RgbImage::from_pixel(32, 32, Rgb([234, 51, 35]));
    let profile = moxcms::ColorProfile::new_display_p3();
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

#[test]
fn a_size_comes_in_the_format_that_its_url_names() {
    let site = Site::start(Layout::Serve, &[]);
    let address = site
        .front
        .put("/photos/a?cookie=1&sizes=thumb", &jpeg_of(&quarters(320, 160), |_| ()))
        .field("address");
    let mut etags = BTreeSet::new();
    for format in ["jpeg", "png", "webp"] {
        let reply = site.front.get(&format!("{address}/thumb/{format}.gif")).expect(200);
        assert_eq!(reply.header("content-type"), format!("image/{format}"));
        assert_eq!(
            image::guess_format(&reply.body).unwrap().to_mime_type(),
            reply.header("content-type")
        );
        assert!(
            !reply.headers.contains_key("vary") && etags.insert(reply.header("etag").to_owned())
        );
        assert_upright(&image::load_from_memory(&reply.body).unwrap());
        site.front
            .assert_serves(&format!("/photos/a?cookie=1&size=thumb&format={format}"), &reply.body);
    }
    assert_eq!(
        site.front.get(&format!("{address}/small.webp")).header("content-type"),
        "image/jpeg"
    );
    site.front.get("/photos/a?cookie=1&size=thumb&format=bmp").expect(400);
    site.front.get("/photos/a?cookie=1&format=png").expect(400);
    site.front.get(&format!("{address}/thumb/bmp")).expect(404);
}

#[test]
fn a_square_is_cut_from_the_middle_and_an_upload_says_how_it_looks() {
    let site = Site::start(Layout::Serve, &["--photo-sizes=avatar=50:square"]);
    let banded = RgbImage::from_fn(600, 200, |x, _| Rgb(CORNERS[x as usize / 200]));
    let photo = site.front.put("/photos/a?sizes=all", &encoded(banded, ImageFormat::Png)).json();
    let square = site.front.get(photo["sizes"]["avatar"].as_str().unwrap()).body;
    let square = image::load_from_memory(&square).unwrap();
    assert_eq!(square.dimensions(), (50, 50));
    for x in [5, 44] {
        assert_colour(&square, x, 25, CORNERS[1]);
    }

    assert!(photo["width"] == 600 && photo["height"] == 200, "{photo}");
    let hash = BASE64_STANDARD.decode(photo["thumbhash"].as_str().unwrap()).unwrap();
    let (width, height, pixels) = thumbhash::thumb_hash_to_rgba(&hash).unwrap();
    let left = &pixels[..4];
    let right = &pixels[4 * (width - 1)..];
    assert!(width > 2 * height && left[0] > left[2] && right[2] > right[0]);
}

#[test]
fn deep_pixels_gamma_and_fine_detail_keep_their_colour() {
    let site = Site::start(Layout::Serve, &[]);
    let deep = image::ImageBuffer::from_pixel(32, 32, Rgb([0xc800u16, 0x6400, 0x1400]));
    for format in [ImageFormat::Png, ImageFormat::Tiff] {
        assert_colour(&thumb(&site, &encoded(deep.clone(), format)), 9, 9, [200, 100, 20]);
    }
    let grey = encoded(RgbImage::from_pixel(32, 32, Rgb([55; 3])), ImageFormat::Png);
    let linear = b"gAMA\0\x01\x86\xa0";
    let linear =
        [&grey[..33], &[0, 0, 0, 4], linear, &crc32fast::hash(linear).to_be_bytes(), &grey[33..]]
            .concat();
    assert_colour(&thumb(&site, &linear), 9, 9, [128; 3]);
    assert_colour(&thumb(&site, &grey[..grey.len() - 12]), 9, 9, [55; 3]);

    let stripes =
        RgbImage::from_fn(128, 128, |x, _| Rgb([[220, 40, 40], [40, 140, 40]][x as usize % 2]));
    let mean = thumb(&site, &encoded(stripes, ImageFormat::Bmp)).thumbnail_exact(1, 1);
    assert_colour(&mean, 0, 0, [130, 90, 40]);
    let thread = RgbImage::from_pixel(1, 2_000_000, Rgb([9; 3]));
    assert_eq!(thumb(&site, &encoded(thread, ImageFormat::Png)).dimensions(), (1, 160));
}

#[test]
fn a_raw_file_gives_its_largest_preview() {
    let site = Site::start(Layout::Serve, &[]);
    // One tag, which says that it is a DNG.
    let head = b"II*\0\x08\0\0\0\x01\0\x12\xc6\x01\0\x04\0\0\0\x01\x04\0\0\0\0\0\0".to_vec();
    let [small, large] = [RgbImage::new(32, 16), quarters(640, 320)].map(|it| jpeg_of(&it, |_| ()));
    assert_upright(&thumb(
        &site,
        &[head.clone(), small.clone(), noise(1, 9000), large, small].concat(),
    ));
    let refusal = site.front.get(&format!("{}/thumb", site.front.upload(&head))).expect(422);
    assert!(refusal.field("detail").contains("no preview"));
}

#[test]
fn a_tiff_whose_channels_have_their_own_tiles_is_read() {
    let site = Site::start(Layout::Serve, &[]);
    let picture = quarters(320, 160);
    for edge in [128u32, 320] {
        let across = 320u32.div_ceil(edge);
        let down = 160u32.div_ceil(edge);
        let tiles = 3 * across * down;
        let tile_bytes = edge * edge;
        let tags = [
            [256, 1, 320],
            [257, 1, 160],
            [258, 1, 8],
            [262, 1, 2],
            [277, 1, 3],
            [284, 1, 2],
            [322, 1, edge],
            [323, 1, edge],
            [324, tiles, 200],
            [325, tiles, 200 + 4 * tiles],
        ];
        let mut file = b"II*\0\x08\0\0\0\x0a\0".to_vec();
        file.extend(
            tags.into_iter()
                .flat_map(|[tag, count, value]| [tag | 4 << 16, count, value])
                .flat_map(u32::to_le_bytes),
        );
        file.resize(200, 0);
        file.extend(
            (0..tiles)
                .map(|n| 200 + 8 * tiles + n * tile_bytes)
                .chain((0..tiles).map(|_| tile_bytes))
                .flat_map(u32::to_le_bytes),
        );
        for (tile, at) in (0..tiles).flat_map(|tile| (0..tile_bytes).map(move |at| (tile, at))) {
            let x = tile % across * edge + at % edge;
            let y = tile / across % down * edge + at / edge;
            file.push(
                picture
                    .get_pixel_checked(x, y)
                    .map_or(0, |pixel| pixel[(tile / across / down) as usize]),
            );
        }
        assert_upright(&thumb(&site, &file));
    }
}
