//! Under `--cfg fuzzing` each target is a libFuzzer program. In any other build it runs its parser on
//! the files that it is given, which replays a failure.

use std::{env, fs, io};

#[macro_export]
macro_rules! target {
    ($parser:path) => {
        #[cfg(fuzzing)]
        libfuzzer_sys::fuzz_target!(|input: &[u8]| $parser(input));

        #[cfg(not(fuzzing))]
        fn main() -> std::io::Result<()> {
            $crate::replay($parser)
        }
    };
}

pub fn replay(parser: fn(&[u8])) -> io::Result<()> {
    if env::args_os().len() < 2 {
        return Err(io::Error::other("name the files to replay, or fuzz with ops/fuzz.sh"));
    }
    for path in env::args_os().skip(1) {
        parser(&fs::read(path)?);
    }
    Ok(())
}
