covey_folder(node PUBLIC covey_fuse covey_mds covey_node_proto covey_offline covey_rpc)
