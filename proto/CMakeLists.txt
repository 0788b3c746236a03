covey_proto(metadata)
covey_proto(rpc)
covey_proto(disk)
covey_proto(store)
