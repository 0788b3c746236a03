covey_folder(fence
  PUBLIC covey_cms covey_coordinator_proto covey_disk covey_grits_proto covey_rpc
  PRIVATE pugixml::pugixml)
