# Fakes and matchers for every folder's tests.
file(GLOB sources CONFIGURE_DEPENDS *.cc)
add_library(covey_testing STATIC ${sources})
covey_configure(covey_testing ${COVEY_TEST_PCH})
target_link_libraries(covey_testing PUBLIC covey_base covey_store GTest::gmock)
set_source_files_properties(iscsi_target.cc PROPERTIES
  COMPILE_DEFINITIONS COVEY_LAB_DIR="${PROJECT_SOURCE_DIR}/tests/lab")
