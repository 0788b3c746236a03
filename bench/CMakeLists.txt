function(covey_benchmark name)
  add_executable(${name} ${name}.cc)
  covey_configure(${name} ${COVEY_PCH})
  set_target_properties(${name} PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bench)
  target_link_libraries(${name} PRIVATE ${ARGN})
endfunction()

if(COVEY_TESTS)
  covey_benchmark(token_benchmark covey_tokens benchmark::benchmark_main)
  covey_benchmark(recovery_benchmark
    covey_mds covey_test_mount covey_testing benchmark::benchmark_main)

  # The parts of bench/compare.
  covey_benchmark(empty_fuse covey_base PkgConfig::fuse3)
  covey_benchmark(workloads covey_base)
endif()
