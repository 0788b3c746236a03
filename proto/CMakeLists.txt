covey_proto(metadata)
covey_proto(rpc)
covey_proto(disk)
