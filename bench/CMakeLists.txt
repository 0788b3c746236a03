if(COVEY_TESTS)
  add_executable(token_benchmark token_benchmark.cc)
  covey_configure(token_benchmark ${COVEY_PCH})
  set_target_properties(token_benchmark PROPERTIES
    RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bench)
  target_link_libraries(token_benchmark PRIVATE covey_tokens benchmark::benchmark_main)
endif()
