covey_folder(mdc
  PUBLIC absl::node_hash_map covey_corpse covey_model covey_session_proto covey_tokens covey_volume)
