covey_folder(base
  PUBLIC absl::any_invocable absl::btree absl::flat_hash_map absl::flat_hash_set
    absl::statusor absl::str_format absl::strings absl::time
  PRIVATE spdlog::spdlog)
