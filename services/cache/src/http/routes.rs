//! Every operation of the public API.

use std::sync::Arc;

use axum::extract::{Request, State};
use hayloft_common::protocol::api::SizeInfo;
use hayloft_common::protocol::api::{
    BucketNames, ObjectPage, Page, Photo, SignedUrl, TrashTotal, TrashedPhoto,
};
use hayloft_common::protocol::auth::Access::Read;
use hayloft_common::protocol::auth::Access::{Admin, Anyone, Write};
use hayloft_common::protocol::routes::{Operation, Parameter, Shape};

use super::tus;
use super::{Api, batch, buckets, list, read, signed, trash, write};

const HEX: &str = "^[0-9a-fA-F]{1,16}$";
const TIME: &str = "^[1-9][0-9]{0,5}[smhd]$";

const KEY: Parameter = Parameter::path("key", "1 to 1,024 bytes of UTF-8. It may hold slashes")
    .matching(r"^[^\x00-\x1f\x7f-\x9f]{1,1024}$");
const COOKIE: Parameter = Parameter::query("cookie", "The key's cookie").matching(HEX);
const TICKET: Parameter = Parameter::path("ticket", "From a signed URL");
const ADDRESS: &[Parameter] = &[
    Parameter::path("volume", "In decimal").matching("^[0-9]{1,9}$"),
    Parameter::path("needle", "In hex").matching(HEX),
    Parameter::path("cookie", "The address's cookie").matching(HEX),
];
const SIZE: &str = "The name of a size, such as thumb";
const FORMAT: &str = "jpeg, png, webp or avif";
const FORMATS: &str = "^(jpeg|png|webp|avif)$";
const PURGE: Parameter = Parameter::query("purge", "Skip the trash").matching("^(true|false)$");
const EXPIRES: Parameter =
    Parameter::query("expires", "How long it works: 1h if left out").matching(TIME);
const FILE_NAME: Parameter = Parameter::query("filename", "The name to save it under");
const PAGING: &[Parameter] = &[
    Parameter::query("after", "The `next` of the page before"),
    Parameter::query("limit", "Up to 1,000").matching("^([1-9][0-9]*)?$"),
];
const NARROWING: &[Parameter] = &[
    Parameter::query("prefix", "Only keys that start with this"),
    Parameter::query("delimiter", "Gather keys that have this after the prefix into folders"),
];
const IN_TRASH: &[Parameter] = &[
    Parameter::query("after", "The `next` of the answer before"),
    Parameter::query("bucket", "Only the objects of this S3 bucket"),
    Parameter::query("prefix", "Only keys that start with this"),
];
const OPTIONS: &[Parameter] = &[
    Parameter::query("ttl", "Delete it after this long").matching(TIME),
    Parameter::query("sizes", "The sizes to render and store with it, or all"),
];
const DIGESTS: &[Parameter] = &[
    Parameter::header("Content-MD5", "Verified before anything is stored")
        .matching("^[A-Za-z0-9+/]{22}==$"),
    Parameter::header("Content-Digest", "Likewise, for sha-256 and sha-512"),
];
const CONDITIONS: &[Parameter] = &[
    Parameter::header("If-Match", "ETags, or *"),
    Parameter::header("If-None-Match", "ETags, or *"),
    Parameter::header("If-Unmodified-Since", "A date"),
];
const READING: &[Parameter] = &[
    Parameter::header("If-Modified-Since", "A date"),
    Parameter::header("Range", "One range of bytes"),
    Parameter::header("If-Range", "An ETag or a date"),
];
const TUS: &[Parameter] = &[Parameter::header("Tus-Resumable", "1.0.0")];
const PHOTO: Shape = Shape::json::<Photo>();
const UPLOAD: &[Shape] = &[Shape::Bytes, Shape::Form];

type Route = Operation<Arc<Api>>;

fn reading(route: &'static str, summary: &'static str) -> Route {
    let read = async |State(api): State<Arc<Api>>, request: Request| {
        let (head, _) = request.into_parts();
        read::photo(&api, &head).await
    };
    let route = Route::new(route, Anyone, summary, read)
        .with(CONDITIONS)
        .with(READING)
        .with(&[Parameter::query("download", "Has a browser save it")]);
    route.giving(200, "The photo", Shape::Bytes).giving(206, "The range", Shape::Bytes).giving(
        304,
        "Not modified",
        Shape::Empty,
    )
}

fn uploading(route: Route) -> Route {
    route.with(&[FILE_NAME]).with(DIGESTS).taking(UPLOAD).giving(201, "Stored", PHOTO)
}

fn resuming(route: &'static str, summary: &'static str) -> Route {
    Route::new(route, Anyone, summary, tus::resume)
        .with(&[Parameter::path("ticket", "From Location")])
        .with(TUS)
}

fn deleting(route: Route) -> Route {
    route.with(&[PURGE]).with(CONDITIONS).giving(204, "Deleted", Shape::Empty)
}

fn signing(route: Route) -> Route {
    route.with(&[EXPIRES]).giving(200, "The URL", Shape::json::<SignedUrl>())
}

pub fn operations() -> Vec<Route> {
    let size_in_path = &[Parameter::path("size", SIZE)];
    let size_limit = Parameter::query("max_size", "The most that it may store: 32MiB if left out")
        .matching(r"^[0-9]+(\.[0-9]+)? ?([KMGkmg]i?[Bb]?)?$");
    vec![
        reading("GET /photos/{key}", "Read by key").with(&[
            KEY,
            COOKIE,
            Parameter::query("size", SIZE),
            Parameter::query("format", FORMAT).matching(FORMATS),
        ]),
        reading("GET /blobs/{volume}/{needle}/{cookie}", "Read by address").with(ADDRESS),
        reading("GET /blobs/{volume}/{needle}/{cookie}/{size}", "Read a size")
            .with(ADDRESS)
            .with(size_in_path),
        reading("GET /blobs/{volume}/{needle}/{cookie}/{size}/{format}", "Read a size in a format")
            .with(ADDRESS)
            .with(size_in_path)
            .with(&[Parameter::path("format", FORMAT).matching(FORMATS)]),
        reading("GET /shared/{ticket}", "Read through a signed URL").with(&[TICKET]),
        reading("GET /shared/{ticket}/{size}", "Read a size through one")
            .with(&[TICKET])
            .with(size_in_path),
        uploading(Route::new("PUT /photos/{key}", Write, "Store under a key", write::put_by_key))
            .with(&[KEY, COOKIE])
            .with(OPTIONS)
            .with(CONDITIONS)
            .giving(200, "Replaced", PHOTO),
        uploading(Route::new("POST /blobs", Write, "Store with no key", write::post_blob))
            .with(OPTIONS),
        uploading(Route::new(
            "PUT /uploads/{ticket}",
            Anyone,
            "Store through a signed URL",
            signed::upload,
        ))
        .with(&[TICKET]),
        uploading(Route::new(
            "POST /uploads/{ticket}",
            Anyone,
            "Likewise, for an HTML form",
            signed::upload,
        ))
        .with(&[TICKET]),
        Route::new("OPTIONS /tus", Anyone, "What the resumable uploads support", tus::describe)
            .giving(204, "In the headers", Shape::Empty),
        Route::new("OPTIONS /tus/{ticket}", Anyone, "The same", tus::describe)
            .with(&[Parameter::path("ticket", "Any, or none")])
            .giving(204, "In the headers", Shape::Empty),
        Route::new("POST /tus", Write, "Begin a resumable upload", tus::create_with_token)
            .with(&[
                Parameter::query("key", "Left out, it is stored with no key"),
                COOKIE,
                Parameter::header("Upload-Length", "Of the whole file"),
                Parameter::header("Upload-Defer-Length", "1, if a PATCH is to give the length"),
                Parameter::header("Upload-Metadata", "Any of key, filename and filetype"),
            ])
            .with(OPTIONS)
            .with(TUS)
            .giving(201, "Its URL is in Location", Shape::Empty),
        resuming("GET /tus/{ticket}", "The photo, once it is whole; HEAD gives the offset")
            .giving(200, "Stored", PHOTO),
        resuming("PATCH /tus/{ticket}", "Add to it")
            .with(&[
                Parameter::header("Upload-Offset", "How much it has"),
                Parameter::header("Upload-Length", "If it was deferred"),
            ])
            .taking(&[Shape::Bytes])
            .giving(204, "Durable", Shape::Empty),
        resuming("DELETE /tus/{ticket}", "Give it up").giving(204, "Ended", Shape::Empty),
        resuming("POST /tus/{ticket}", "Any of those, by X-HTTP-Method-Override").giving(
            204,
            "Done",
            Shape::Empty,
        ),
        Route::new("POST /batch", Write, "Store many photos with one sync", batch::post)
            .with(OPTIONS)
            .with(DIGESTS)
            .taking(&[Shape::Form])
            .giving(201, "Stored", Shape::json::<Vec<Photo>>()),
        deleting(Route::new("DELETE /photos/{key}", Write, "Delete by key", write::delete_by_key))
            .with(&[KEY, COOKIE]),
        deleting(Route::new(
            "DELETE /blobs/{volume}/{needle}/{cookie}",
            Write,
            "Delete by address",
            write::delete_by_address,
        ))
        .with(ADDRESS),
        Route::new("GET /photos", Read, "List keys in byte order", list::keys)
            .with(NARROWING)
            .with(PAGING)
            .giving(200, "A page", Shape::json::<Page<Photo>>()),
        Route::new("GET /buckets", Admin, "List the S3 buckets", buckets::names).giving(
            200,
            "Their names",
            Shape::json::<BucketNames>(),
        ),
        Route::new(
            "GET /buckets/{name}",
            Admin,
            "List every version in a bucket",
            buckets::objects,
        )
        .with(&[Parameter::path("name", "A bucket")])
        .with(&[Parameter::query("current", "Leave out old versions").matching("^(true|false)$")])
        .with(NARROWING)
        .with(PAGING)
        .giving(200, "A page", Shape::json::<ObjectPage>()),
        Route::new("GET /trash", Read, "List what can be restored", list::trash)
            .with(PAGING)
            .giving(200, "A page", Shape::json::<Page<TrashedPhoto>>()),
        Route::new("GET /trash/total", Read, "Count what can be restored", trash::measure)
            .with(IN_TRASH)
            .giving(200, "What one stretch holds", Shape::json::<TrashTotal>()),
        Route::new("DELETE /trash", Write, "Empty the trash", trash::empty)
            .with(IN_TRASH)
            .with(&[Parameter::query("up_to", "The `mark` of a count").matching("^[0-9]{1,15}$")])
            .giving(200, "What one stretch held", Shape::json::<TrashTotal>()),
        Route::new(
            "GET /trash/{volume}/{needle}/{cookie}/{size}",
            Read,
            "Render a size of a deleted photo",
            read::trashed_size,
        )
        .with(ADDRESS)
        .with(size_in_path)
        .giving(200, "The size", Shape::Bytes),
        Route::new("GET /sizes", Read, "List the sizes", list::sizes).giving(
            200,
            "Every size",
            Shape::json::<Vec<SizeInfo>>(),
        ),
        Route::new(
            "POST /trash/{volume}/{needle}/{cookie}",
            Write,
            "Restore a photo",
            write::restore,
        )
        .with(ADDRESS)
        .giving(200, "Restored", PHOTO),
        signing(Route::new(
            "POST /sign/uploads/{key}",
            Write,
            "Make a URL that creates one key",
            signed::sign_upload,
        ))
        .with(&[KEY, COOKIE, size_limit])
        .with(OPTIONS),
        signing(Route::new(
            "POST /sign/photos/{key}",
            Read,
            "Make a URL that reads a key's photo",
            signed::sign_read,
        ))
        .with(&[KEY, COOKIE]),
        signing(Route::new(
            "POST /sign/blobs/{volume}/{needle}/{cookie}",
            Read,
            "Make a URL that reads an address",
            signed::sign_read,
        ))
        .with(ADDRESS),
    ]
}
