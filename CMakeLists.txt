cmake_minimum_required(VERSION 3.25)
project(diskport VERSION 0.2.0 DESCRIPTION "NBD server for VM images and backups" LANGUAGES CXX)

option(DISKPORT_TESTS "Build the tests" OFF)
option(DISKPORT_LZO "Read lzop streams; liblzo2 is under the GPL" ON)
option(DISKPORT_WERROR "Treat compiler warnings as errors" OFF)
option(DISKPORT_LARGE_UNITS "Compile each library as one unit, which is quicker from scratch" OFF)
set(DISKPORT_SANITIZE "" CACHE STRING "For -fsanitize=, such as address,undefined or thread")

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "" FORCE)
  set(CMAKE_CXX_FLAGS_RELEASE "-O2" CACHE STRING "" FORCE)
endif()
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})

add_compile_options(-Wall -Wextra -Wshadow -Wconversion -Wno-sign-conversion -Wnon-virtual-dtor
                    $<$<CXX_COMPILER_ID:GNU>:-Wno-subobject-linkage>
                    -fstack-protector-strong $<$<BOOL:${DISKPORT_WERROR}>:-Werror>)
add_compile_definitions(_GLIBCXX_ASSERTIONS ZLIB_CONST)
if(DISKPORT_SANITIZE)
  add_compile_options(-fsanitize=${DISKPORT_SANITIZE} -fno-sanitize-recover=all)
  add_link_options(-fsanitize=${DISKPORT_SANITIZE})
  add_compile_definitions(DISKPORT_SLOW_ASSERTIONS)
  if(DISKPORT_SANITIZE MATCHES address)
    add_compile_definitions(DISKPORT_ASAN)
  endif()
endif()

find_package(Boost 1.81 REQUIRED CONFIG)
find_package(CLI11 REQUIRED)
find_package(fmt REQUIRED)
find_package(nlohmann_json REQUIRED)
find_package(OpenSSL 3 REQUIRED)
find_package(PkgConfig REQUIRED)
find_package(spdlog REQUIRED)
find_package(tomlplusplus REQUIRED)
find_package(Threads REQUIRED)
pkg_check_modules(Codecs REQUIRED IMPORTED_TARGET libzstd libdeflate zlib)
pkg_check_modules(Blkid REQUIRED IMPORTED_TARGET blkid)
pkg_check_modules(Netlink REQUIRED IMPORTED_TARGET libnl-genl-3.0)
pkg_check_modules(Systemd REQUIRED IMPORTED_TARGET libsystemd)
pkg_check_modules(Uring REQUIRED IMPORTED_TARGET liburing)
# Only the headers of these are used here. xxHash is compiled in, and the others are loaded on demand.
foreach(header IN ITEMS bzlib.h curl/curl.h expat.h fuse/fuse.h libnbd.h lzma.h magic.h rbd/librbd.h xxhash.h)
  string(MAKE_C_IDENTIFIER ${header} name)
  find_path(DISKPORT_DIRECTORY_OF_${name} ${header} REQUIRED)
  include_directories(SYSTEM ${DISKPORT_DIRECTORY_OF_${name}})
endforeach()

# Gives a target every .cpp file in and below a directory. Most of a file's compile time goes into
# headers, so the files of each subdirectory are compiled as one unit. With ONE_UNIT or
# DISKPORT_LARGE_UNITS all of them are, so names local to a file must be unique in the directory.
function(diskport_sources target directory)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS ${directory}/*.cpp)
  list(FILTER sources EXCLUDE REGEX "/main\\.cpp$")
  target_sources(${target} PRIVATE ${sources})
  set_target_properties(${target} PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
  foreach(source IN LISTS sources)
    cmake_path(GET directory FILENAME group)
    file(RELATIVE_PATH name ${CMAKE_CURRENT_SOURCE_DIR}/${directory} ${source})
    if(NOT ONE_UNIT IN_LIST ARGN AND NOT DISKPORT_LARGE_UNITS AND name MATCHES "^([^/]+)/")
      set(group ${CMAKE_MATCH_1})
    endif()
    set_source_files_properties(${source} PROPERTIES UNITY_GROUP ${group})
  endforeach()
endfunction()

add_library(diskport_io STATIC)
diskport_sources(diskport_io io)
target_include_directories(diskport_io PUBLIC ${PROJECT_SOURCE_DIR})
target_link_libraries(diskport_io
  PUBLIC Boost::headers Threads::Threads
  PRIVATE OpenSSL::Crypto PkgConfig::Codecs PkgConfig::Uring ${CMAKE_DL_LIBS})
# fmt and spdlog are compiled in from their headers; io/base/fmt_library.cpp gives the reason.
target_include_directories(diskport_io SYSTEM
  PUBLIC $<TARGET_PROPERTY:fmt::fmt,INTERFACE_INCLUDE_DIRECTORIES>
  PRIVATE $<TARGET_PROPERTY:spdlog::spdlog,INTERFACE_INCLUDE_DIRECTORIES>)
target_compile_definitions(diskport_io PRIVATE SPDLOG_FMT_EXTERNAL)
if(DISKPORT_SANITIZE MATCHES fuzzer)
  target_compile_definitions(diskport_io PRIVATE DISKPORT_FUZZING)
  target_compile_options(diskport_io
    PRIVATE -fsanitize-coverage-ignorelist=${PROJECT_SOURCE_DIR}/tests/fuzz/untraced.txt)
endif()
if(DISKPORT_LZO)
  pkg_check_modules(Lzo REQUIRED IMPORTED_TARGET lzo2)
  target_compile_definitions(diskport_io PRIVATE DISKPORT_LZO)
  target_link_libraries(diskport_io PRIVATE PkgConfig::Lzo)
endif()

add_library(diskport_formats STATIC)
diskport_sources(diskport_formats formats)
target_link_libraries(diskport_formats
  PUBLIC diskport_io nlohmann_json::nlohmann_json
  PRIVATE OpenSSL::Crypto PkgConfig::Blkid)

add_library(diskport_server STATIC)
diskport_sources(diskport_server server)
target_link_libraries(diskport_server
  PUBLIC diskport_formats
  PRIVATE OpenSSL::SSL PkgConfig::Netlink PkgConfig::Systemd tomlplusplus::tomlplusplus)

if(DISKPORT_SANITIZE MATCHES thread)  # TSan has no model of fences, and Asio locks anyway
  target_compile_definitions(diskport_server PRIVATE BOOST_ASIO_DISABLE_FENCED_BLOCK)
endif()

add_library(diskport_cli STATIC)
diskport_sources(diskport_cli cli)
target_compile_definitions(diskport_cli PRIVATE DISKPORT_VERSION="${PROJECT_VERSION}")
target_link_libraries(diskport_cli PUBLIC diskport_server PRIVATE CLI11::CLI11)

add_executable(diskport cli/main.cpp)
target_link_libraries(diskport PRIVATE diskport_cli)

add_subdirectory(packaging)
if(DISKPORT_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
