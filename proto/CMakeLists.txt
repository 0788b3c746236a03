covey_proto(metadata)
