#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| hayloft_volumes::fuzzing::parity_file(input));
