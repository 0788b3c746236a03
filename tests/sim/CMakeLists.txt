add_library(covey_test_mount STATIC test_mount.cc token_conflicts.cc)
covey_configure(covey_test_mount ${COVEY_PCH})
target_link_libraries(covey_test_mount PUBLIC covey_mdc)

covey_test(sim_test
  SOURCES plain_filesystem.cc sim_cluster.cc sim_test.cc story_test.cc workload.cc
  LINKS covey_offline covey_test_mount covey_testing LABEL sim TIMEOUT 3600)
