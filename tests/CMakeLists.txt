find_package(GTest REQUIRED)

add_executable(diskport_tests)
foreach(folder IN ITEMS support io formats server)
  diskport_sources(diskport_tests ${folder})
endforeach()
target_link_libraries(diskport_tests PRIVATE diskport_server GTest::gtest_main)

add_test(NAME unit COMMAND diskport_tests)
add_test(NAME interop COMMAND /usr/bin/python3 -B -m pytest -q ${CMAKE_CURRENT_SOURCE_DIR}/interop)
set_tests_properties(interop PROPERTIES ENVIRONMENT DISKPORT=$<TARGET_FILE:diskport>)
