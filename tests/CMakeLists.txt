find_package(GTest REQUIRED)
find_library(RapidCheck rapidcheck REQUIRED)

add_executable(diskport_tests main.cpp)
foreach(directory IN ITEMS unit/io unit/formats unit/server crash fuzz)
  diskport_sources(diskport_tests ${directory} ONE_UNIT)
endforeach()
target_link_libraries(diskport_tests PRIVATE diskport_server GTest::gtest ${RapidCheck})

foreach(yardstick IN ITEMS chunk_floor floor saturate)
  add_executable(${yardstick} EXCLUDE_FROM_ALL bench/${yardstick}.cpp)
  target_include_directories(${yardstick} PRIVATE ${PROJECT_SOURCE_DIR})
  target_link_libraries(${yardstick} PRIVATE Threads::Threads)
endforeach()
target_link_libraries(chunk_floor PRIVATE OpenSSL::Crypto PkgConfig::Codecs)

if(DISKPORT_SANITIZE MATCHES fuzzer)
  add_executable(diskport_fuzz fuzz/main.cpp fuzz/disk_use.cpp fuzz/foreign_targets.cpp fuzz/format_targets.cpp
                               fuzz/protocol_targets.cpp fuzz/volume_target.cpp)
  target_link_libraries(diskport_fuzz PRIVATE diskport_server)
  target_link_options(diskport_fuzz PRIVATE -fsanitize=fuzzer)
endif()

add_test(NAME unit COMMAND diskport_tests)
add_test(NAME interop COMMAND /usr/bin/python3 -B -m pytest -q -m "not system and not ceph" ${CMAKE_CURRENT_SOURCE_DIR}/interop)
set_tests_properties(interop PROPERTIES ENVIRONMENT DISKPORT=$<TARGET_FILE:diskport>)
