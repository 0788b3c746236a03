add_library(covey_cells STATIC
  autopsy.cc cells.cc disk_path.cc disk_port.cc network.cc referee.cc sim_site.cc
  sim_store.cc target.cc timeline.cc)
covey_configure(covey_cells ${COVEY_TEST_PCH})
target_link_libraries(covey_cells PUBLIC covey_node covey_testing)

covey_test(membership_sim_test SOURCES membership_test.cc story_test.cc
  LINKS covey_cells LABEL sim TIMEOUT 7200)
covey_test(recovery_sim_test SOURCES ending.cc history.cc mirror_test.cc mounts.cc programs.cc
  recovery_test.cc snapshots.cc
  LINKS covey_cells covey_test_mount LABEL sim TIMEOUT 7200)
