# Precompiles the outside headers that most files include.
#
# A precompiled header records its own path, so one in the build folder would
# keep checkouts from sharing ccache's results. These live in COVEY_CACHE_DIR.

# Sets `result` to the path of a precompiled header that includes the rest.
function(covey_precompile result)
  list(TRANSFORM ARGN REPLACE "(.+)" "#include <\\1>\n" OUTPUT_VARIABLE lines)
  string(JOIN "" text ${lines})
  string(MD5 key "${CMAKE_CXX_COMPILER_VERSION} ${CMAKE_CXX_FLAGS} ${COVEY_CODE_FLAGS} ${text}")
  set(header ${COVEY_CACHE_DIR}/pch/${key}.h)
  separate_arguments(user_flags UNIX_COMMAND "${CMAKE_CXX_FLAGS}")
  set(compile ${CMAKE_CXX_COMPILER} ${user_flags} ${COVEY_CODE_FLAGS})

  file(LOCK ${COVEY_CACHE_DIR}/pch DIRECTORY GUARD FUNCTION)
  # This also fails if a library was upgraded since.
  execute_process(COMMAND ${compile} -include-pch ${header}.pch -fsyntax-only -xc++ /dev/null
    RESULT_VARIABLE unusable ERROR_QUIET)
  if(unusable)
    file(WRITE ${header} "#pragma clang system_header\n${text}")
    execute_process(COMMAND ${compile} -fpch-instantiate-templates -Xclang -fno-pch-timestamp
      -w -xc++-header ${header} -o ${header}.pch COMMAND_ERROR_IS_FATAL ANY)
  endif()
  set(${result} ${header}.pch PARENT_SCOPE)
endfunction()

set(common_headers
  algorithm array chrono coroutine deque functional list map memory mutex optional set span
  string string_view thread utility vector
  absl/container/btree_map.h absl/container/flat_hash_map.h absl/functional/any_invocable.h
  absl/status/statusor.h absl/strings/str_cat.h absl/strings/str_format.h
  google/protobuf/generated_message_reflection.h google/protobuf/message.h
  google/protobuf/extension_set.h google/protobuf/unknown_field_set.h)
covey_precompile(COVEY_PCH ${common_headers})
if(COVEY_TESTS)
  covey_precompile(COVEY_TEST_PCH ${common_headers} filesystem gmock/gmock.h gtest/gtest.h)
endif()
