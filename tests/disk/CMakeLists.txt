# SAN disks: against a real iSCSI target, and a stand-in for the kernel's drivers.
file(GLOB sources CONFIGURE_DEPENDS *.cc)
covey_test(san_test SOURCES ${sources} LINKS covey_fence covey_offline covey_testing LABEL disk)

# This one sits through the real time-outs, so it runs beside the others.
set(waiting "*.SilentTarget*")
set_tests_properties(san_test PROPERTIES ENVIRONMENT GTEST_FILTER=-${waiting})
add_test(NAME san_silence_test COMMAND san_test --gtest_filter=${waiting})
set_tests_properties(san_silence_test PROPERTIES LABELS disk TIMEOUT 300)
