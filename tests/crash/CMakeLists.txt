covey_test(power_cut_test SOURCES lone_node.cc power_cut_test.cc
  LINKS covey_node covey_test_mount covey_testing LABEL crash TIMEOUT 3600)
