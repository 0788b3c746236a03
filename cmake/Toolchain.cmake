# Compiler and linker settings, the same for every target.

if(NOT CMAKE_CXX_COMPILER_ID STREQUAL "Clang" OR CMAKE_CXX_COMPILER_VERSION VERSION_LESS 19)
  message(FATAL_ERROR "Covey needs Clang 19 or later: run scripts/build, which installs it")
endif()

option(COVEY_TESTS "Build the tests and benchmarks" ON)
set(COVEY_SANITIZE "" CACHE STRING "Sanitizers to build with, as for -fsanitize=")

if(DEFINED ENV{XDG_CACHE_HOME})
  set(default_cache $ENV{XDG_CACHE_HOME}/covey)
elseif(DEFINED ENV{HOME})
  set(default_cache $ENV{HOME}/.cache/covey)
else()
  set(default_cache ${PROJECT_BINARY_DIR}/cache)
endif()
set(COVEY_CACHE_DIR ${default_cache} CACHE PATH "Build results that checkouts share")

set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)

# The flags that a precompiled header must share with its users.
set(COVEY_CODE_FLAGS -std=c++20 -fPIE -pthread -gline-tables-only -fno-omit-frame-pointer)
if(COVEY_SANITIZE)
  list(APPEND COVEY_CODE_FLAGS -O1 -fsanitize=${COVEY_SANITIZE} -fno-sanitize-recover=all)
  if(COVEY_TESTS)
    # The fuzzers share these objects, and steer by their coverage.
    list(APPEND COVEY_CODE_FLAGS -fsanitize=fuzzer-no-link)
  endif()
  add_link_options(-fsanitize=${COVEY_SANITIZE})
else()
  list(APPEND COVEY_CODE_FLAGS -O2)
endif()
# Debian's libraries are built without assertions, and their headers must agree.
list(APPEND COVEY_CODE_FLAGS -DNDEBUG -D_GLIBCXX_ASSERTIONS -DGTEST_HAS_PTHREAD=1)
add_compile_options(${COVEY_CODE_FLAGS}
  -Wall -Wextra -Wshadow -Wthread-safety -Werror -Wno-missing-designated-field-initializers)
add_link_options(-pthread)

find_program(MOLD mold)
if(MOLD)
  add_link_options(-fuse-ld=mold)
endif()

find_program(CCACHE ccache)
if(CCACHE)
  set(CMAKE_CXX_COMPILER_LAUNCHER env
    CCACHE_BASEDIR=${PROJECT_SOURCE_DIR} CCACHE_NOHASHDIR=1 CCACHE_INODECACHE=1
    CCACHE_SLOPPINESS=pch_defines,time_macros,include_file_mtime,include_file_ctime
    ${CCACHE})
endif()
