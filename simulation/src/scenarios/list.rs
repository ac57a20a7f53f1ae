// The binary and its tests both include this.
scenarios! {
    caches::a_cache_that_cannot_ask_calls_no_token_invalid,
    caches::a_cache_with_no_directory_hears_that_the_replicas_have_changed_twice,
    caches::a_cache_with_no_directory_neither_revives_nor_misses_photos,
    caches::a_cache_with_no_directory_shows_no_version_that_was_deleted,
    caches::a_change_through_one_cache_reaches_the_memory_of_another,
    catalog::a_power_cut_after_failed_syncs_leaves_the_catalog_sound,
    catalog::a_rebuild_waits_for_the_stores_that_were_calling,
    catalog::a_second_rebuild_issues_no_id_that_the_first_has_leased,
    races::a_delete_that_finds_nothing_undoes_no_restore,
    races::a_native_write_that_loses_a_race_becomes_the_newest_version,
    races::a_photo_that_is_deleted_by_its_address_meets_no_condition,
    races::a_photo_that_was_seen_deleted_does_not_return_with_a_hung_disk,
    races::no_write_lands_beneath_one_that_had_a_condition,
    time::a_jump_ahead_ends_nothing_until_it_is_trusted,
    time::an_expired_photo_is_gone_at_once,
    time::an_unfinished_upload_outlasts_its_caches_and_many_sweeps,
}
