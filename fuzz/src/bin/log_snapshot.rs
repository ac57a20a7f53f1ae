#![cfg_attr(fuzzing, no_main)]

hayloft_fuzz::target!(hayloft_log::fuzzing::log_snapshot);
