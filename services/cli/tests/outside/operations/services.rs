//! What the units and the image would do to Hayloft.

use std::fs;

use super::ops;
use crate::harness::{Process, fresh_address};

#[test]
fn a_unit_with_decoders_outlives_one_and_lets_them_finish() {
    for name in ["hayloft", "hayloft-cache"] {
        let unit = fs::read_to_string(ops(&format!("systemd/{name}.service"))).unwrap();
        for setting in ["OOMPolicy=continue", "KillMode=mixed"] {
            assert!(unit.lines().any(|line| line == setting), "{name} lacks {setting}");
        }
    }
}

/// Runs `serve` with the image's variables and its settings file, with a scratch folder for the root.
#[test]
fn the_image_keeps_its_data_in_its_volume_unless_a_settings_file_says_otherwise() {
    let dockerfile = fs::read_to_string(ops("docker/Dockerfile")).unwrap();
    let scratch = tempfile::tempdir().unwrap();
    let root = scratch.path().display().to_string();
    let written =
        dockerfile.lines().find_map(|line| line.split_once("echo '")?.1.split_once("' > "));
    if let Some((settings, path)) = written {
        fs::create_dir(scratch.path().join("etc")).unwrap();
        fs::write(format!("{root}{path}"), settings.replace("\"/", &format!("\"{root}/"))).unwrap();
    }
    let variables = dockerfile.lines().filter_map(|line| line.strip_prefix("ENV "));
    let variables = variables.map(|it| it.replace("=/", &format!("={root}/")));
    let launcher = Vec::from_iter(["env".to_owned()].into_iter().chain(variables));
    let own = format!("{root}/own.toml");
    fs::write(&own, format!("data = \"{root}/disk\"")).unwrap();

    for (flags, used) in [(&["--config", &own][..], [true, false]), (&[], [true, true])] {
        let admin = fresh_address().to_string();
        let arguments = [&["serve", "--admin-listen", &admin][..], flags].concat();
        let mut serve = Process::new(scratch.path(), &arguments);
        serve.launcher = launcher.clone();
        serve.start();
        serve.stop();
        assert_eq!(
            ["disk", "data"].map(|it| scratch.path().join(it).join("volumes").exists()),
            used
        );
    }
}
