# Tests that drive the real programs through real mounts: one for each *_test.cc.
file(GLOB sources CONFIGURE_DEPENDS harness/*.cc)
add_library(covey_harness STATIC ${sources})
covey_configure(covey_harness ${COVEY_TEST_PCH})
target_link_libraries(covey_harness PUBLIC covey_testing covey_disk)
if(TARGET covey)
  add_dependencies(covey_harness covey)
endif()

file(GLOB tests CONFIGURE_DEPENDS *_test.cc)
foreach(test ${tests})
  cmake_path(GET test STEM name)
  # The harness has a time limit for each test, and cleans up when that passes.
  covey_test(cluster_${name} SOURCES ${test} LINKS covey_harness covey_disk
    LABEL cluster TIMEOUT 3600)
endforeach()

# The longest start first, so that none runs alone at the end.
if(COVEY_TESTS)
  set_tests_properties(cluster_coherence_test cluster_partition_test cluster_sharing_test
    PROPERTIES COST 1000)
endif()
