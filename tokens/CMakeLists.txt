covey_folder(tokens PUBLIC covey_base absl::inlined_vector)
