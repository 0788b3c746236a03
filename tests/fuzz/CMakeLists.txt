# Every build compiles the targets, so that they are linted. Only the sanitized
# one has the instrumentation that libFuzzer needs.
add_library(covey_fuzz_targets OBJECT main.cc metadata.cc parsers.cc)
covey_configure(covey_fuzz_targets ${COVEY_PCH})
target_link_libraries(covey_fuzz_targets PUBLIC
  covey_node covey_store_proto covey_testing)

if(COVEY_SANITIZE)
  add_executable(covey_fuzz)
  set_target_properties(covey_fuzz PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/test)
  target_link_options(covey_fuzz PRIVATE -fsanitize=fuzzer)
  target_link_libraries(covey_fuzz PRIVATE covey_fuzz_targets)
endif()
