//! Rendering beside vips, a large blob's memory, and reads among stalled clients.

use std::io::Write;
use std::net::TcpStream;
use std::time::Instant;

use anyhow::{Result, ensure};
use bytes::Bytes;
use futures_util::StreamExt;
use hayloft_common::protocol::api::Photo;
use reqwest::Method;

use super::hayloft::{self, SECRET, load_test, request, send};
use super::server::{Core, Server, memory_bytes, output_of, pinned};
use super::{Compare, median};

const STALLED_CLIENTS: usize = 1000;

pub async fn measure(compare: &Compare) -> Result<()> {
    let folder = compare.folder()?;
    let serve = async |name: &str| {
        hayloft::serve(compare, &folder.path().join(name), &["--cache-size=0"]).await.map(|it| it.0)
    };
    rendering(compare, &serve("rendering").await?, folder.path()).await?;
    let server = serve("blob").await?;
    let address = large_blob(&server, compare.scaled(5 << 10)).await?;
    stalled_clients(compare, &server, &address)
}

async fn post(server: &Server, body: impl Into<reqwest::Body>) -> Result<String> {
    let reply = send(request(Method::POST, server.url() + "/blobs").body(body)).await?;
    Ok(serde_json::from_slice::<Photo>(&reply)?.address)
}

/// Waves with grain, which compress about as a camera's picture does.
fn photo(width: u16, height: u16) -> Result<Vec<u8>> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut jpeg = Vec::new();
    let pixels = (0..height)
        .flat_map(|y| (0..width).map(move |x| (f32::from(x), f32::from(y))))
        .flat_map(|(x, y)| {
            let grain = random.f32() * 24.0;
            [97.0, 211.0, 389.0].map(|period: f32| {
                (116.0 + grain + 90.0 * (x / period).sin() * (y / period).cos()) as u8
            })
        });
    let mut encoder = jpeg_encoder::Encoder::new(&mut jpeg, 90);
    encoder.set_sampling_factor(jpeg_encoder::SamplingFactor::F_2_2);
    encoder.encode(&pixels.collect::<Vec<u8>>(), width, height, jpeg_encoder::ColorType::Rgb)?;
    Ok(jpeg)
}

async fn rendering(compare: &Compare, server: &Server, folder: &std::path::Path) -> Result<()> {
    let [width, height] = [4000, 3000].map(|pixels| compare.scaled(pixels).min(pixels) as u16);
    let jpeg = photo(width, height)?;
    say!("Rendering a JPEG of {width} by {height}, {:.1} MB", jpeg.len() as f64 / 1e6);
    std::fs::write(folder.join("photo.jpg"), &jpeg)?;
    let address = post(server, jpeg).await?;
    for (size, edge) in [("thumb", "160"), ("medium", "1080"), ("large", "2048")] {
        let mut ours = Vec::new();
        let mut theirs = Vec::new();
        for _ in 0..compare.rounds {
            let began = Instant::now();
            send(request(Method::GET, format!("{}{address}/{size}", server.url()))).await?;
            ours.push(began.elapsed().as_secs_f64() * 1e3);
            let began = Instant::now();
            output_of(pinned(Core::Server, "vipsthumbnail").current_dir(folder).args([
                "photo.jpg",
                "-s",
                edge,
                "-o",
                "out.jpg[Q=85]",
            ]))?;
            theirs.push(began.elapsed().as_secs_f64() * 1e3);
        }
        let ours = median(ours);
        let theirs = median(theirs);
        say!("  {size:40}{ours:8.0} ms, vipsthumbnail {theirs:4.0} ms {:6.2}×", ours / theirs);
        let peak = server
            .children()?
            .into_iter()
            .map(|worker| memory_bytes(worker, "VmHWM"))
            .sum::<Result<f64>>()?;
        say!("  {:40}{:8.0} MiB", "its worker's memory, at most", peak / f64::from(1 << 20));
    }
    reads_beside_rendering(compare, server, &address).await
}

async fn reads_beside_rendering(compare: &Compare, server: &Server, photo: &str) -> Result<()> {
    let seconds = format!("--seconds={}", compare.seconds);
    let mut slowest = [const { Vec::new() }; 2];
    for round in 0..2 * compare.rounds as usize {
        let mut renderings = tokio::task::JoinSet::new();
        for size in ["thumb", "small", "medium", "large"].into_iter().filter(|_| round % 2 == 1) {
            let url = format!("{}{photo}/{size}", server.url());
            renderings.spawn(async move {
                while send(request(Method::GET, url.clone())).await.is_ok() {}
            });
        }
        let report = tokio::task::block_in_place(|| {
            load_test(server, &["read", "--photos=100", "--rate=2000", &seconds])
        })?;
        ensure!(renderings.try_join_next().is_none(), "a size was refused");
        slowest[round % 2].push(report.operations["read"].at(99.0));
    }
    let [quiet, busy] = slowest.map(median);
    say!(
        "  {:40}{busy:8.2} ms, and otherwise {quiet:.2} ms {:6.2}×",
        "read p99 with every worker busy",
        busy / quiet
    );
    Ok(())
}

async fn large_blob(server: &Server, mebibytes: usize) -> Result<String> {
    // Its length shares no factor with a chunk's, so a chunk out of place shows.
    let piece = Bytes::from(super::object(1, (1 << 20) + 1));
    let pieces =
        futures_util::stream::repeat(piece.clone()).take(mebibytes).map(Ok::<_, std::io::Error>);
    let began = Instant::now();
    let address = post(server, reqwest::Body::wrap_stream(pieces)).await?;
    let up = began.elapsed();
    let began = Instant::now();

    let mut response = request(Method::GET, server.url() + &address).send().await?;
    let mut read = 0;
    while let Some(mut chunk) = response.chunk().await? {
        while !chunk.is_empty() {
            let expected = &piece[read % piece.len()..];
            let part = chunk.split_to(expected.len().min(chunk.len()));
            ensure!(expected.starts_with(&part), "the blob came back changed");
            read += part.len();
        }
    }
    ensure!(read == mebibytes * piece.len(), "the blob came back short");
    let [up, down] = [up, began.elapsed()].map(|time| mebibytes as f64 / time.as_secs_f64());
    let peak = memory_bytes(server.id(), "VmHWM")? / f64::from(1 << 20);
    say!(
        "A blob of {mebibytes} MiB: up at {up:.0} MiB/s, down at {down:.0} MiB/s, the server's memory at most {peak:.0} MiB"
    );
    Ok(address)
}

fn stalled_clients(compare: &Compare, server: &Server, blob: &str) -> Result<()> {
    hayloft_common::runtime::disk::raise_descriptor_limit();
    let stalls = [
        "GET /healthz HTTP/1.1\r\nHo".to_owned(),
        format!(
            "POST /blobs HTTP/1.1\r\nHost: b\r\nAuthorization: Bearer {SECRET}\r\nContent-Length: 999999\r\n\r\nhalf"
        ),
        format!("GET {blob} HTTP/1.1\r\nHost: b\r\n\r\n"),
    ];
    let stall = |sent: &String| {
        TcpStream::connect(server.address)
            .and_then(|mut it| it.write_all(sent.as_bytes()).map(|()| it))
    };
    let seconds = format!("--seconds={}", compare.seconds);
    let count = compare.scaled(STALLED_CLIENTS);
    let mut figures = [const { Vec::new() }; 2];
    for round in 0..2 * compare.rounds as usize {
        let stalled: Vec<TcpStream> =
            stalls.iter().cycle().take(round % 2 * count).map(stall).collect::<Result<_, _>>()?;
        // Until their buffers are full, the stalled readers are still being served.
        std::thread::sleep(std::time::Duration::from_millis(3 * stalled.len() as u64));
        let report = load_test(
            server,
            &["read96", "--size=4KiB", "--photos=100", "--connections=1", &seconds],
        )?;
        figures[round % 2].push([50.0, 99.0].map(|at| report.operations["read"].at(at)));
    }
    say!("One client's reads of 4 KiB");
    for (name, rounds) in
        ["alone".to_owned(), format!("among {count} stalled clients")].iter().zip(figures)
    {
        let [middle, slow] =
            [0, 1].map(|at| median(rounds.iter().map(|round| round[at]).collect()));
        say!("  {name:40}{middle:8.3} ms at p50 {slow:6.3} ms at p99");
    }
    Ok(())
}
