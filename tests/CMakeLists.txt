find_package(Catch2 REQUIRED)
include(Catch)

add_subdirectory(simulator)

file(GLOB sources CONFIGURE_DEPENDS */*_test.cpp support/*.cpp fuzz/*.cpp)
list(REMOVE_DUPLICATES sources)
list(FILTER sources EXCLUDE REGEX "/(nats_test|kafka_test|encoding|process)\\.cpp$")
add_executable(nearside_tests main.cpp ${sources})
target_include_directories(nearside_tests PRIVATE .)
target_compile_options(nearside_tests PRIVATE -O0 -fno-lto)
target_compile_definitions(nearside_tests PRIVATE
  NEARSIDE_BINARY="$<TARGET_FILE:nearside>" NEARSIDE_SOURCE_DIR="${PROJECT_SOURCE_DIR}"
  NEARSIDE_BUILD_DIR="${PROJECT_BINARY_DIR}")
target_link_libraries(nearside_tests PRIVATE nearside_simulator Catch2::Catch2 absl::strings
  nlohmann_json::nlohmann_json ${HIREDIS} PkgConfig::yaml_cpp)
if(NEARSIDE_NATS)
  target_sources(nearside_tests PRIVATE broker/nats_test.cpp)
endif()
if(NEARSIDE_KAFKA)
  target_sources(nearside_tests PRIVATE broker/kafka_test.cpp)
  target_link_libraries(nearside_tests PRIVATE PkgConfig::rdkafka)
endif()
# Redis loads this one, so it cannot need the sanitizers' libraries.
add_library(nearside_test_module MODULE support/module/module.cpp)
target_compile_options(nearside_test_module PRIVATE -fno-sanitize=all -fno-lto)
target_link_options(nearside_test_module PRIVATE -fno-sanitize=all)
target_compile_definitions(nearside_tests PRIVATE NEARSIDE_TEST_MODULE="$<TARGET_FILE:nearside_test_module>")
add_dependencies(nearside_tests nearside nearside_test_module)
set_property(SOURCE main.cpp PROPERTY SKIP_UNITY_BUILD_INCLUSION ON)
if(NEARSIDE_PCH)
  target_precompile_headers(nearside_tests PRIVATE ../src/precompiled.hpp support/catch.hpp)
  set_property(SOURCE main.cpp PROPERTY SKIP_PRECOMPILE_HEADERS ON)
endif()
# The first files are slow, and another server or a sanitizer would tell little more about them. The
# second would tell nothing new on another server.
set(once budget crowd frameworks memory quiet page deploy)
set(any_server app base cgroup config filters given_sockets insight kafka layout loop message mutation
  nats policy power_cut scanner store tls)
list(TRANSFORM once REPLACE "(.+)" "[#\\1_test]")
list(TRANSFORM any_server REPLACE "(.+)" "[#\\1_test]")
set(not_yet_listed "~[.]")
foreach(label once any_server)
  list(TRANSFORM ${label} APPEND "${not_yet_listed}" OUTPUT_VARIABLE filters)
  list(JOIN filters "," any_of_them)
  list(JOIN ${label} "~" none_of_them)
  string(APPEND not_yet_listed "~${none_of_them}")
  catch_discover_tests(nearside_tests TEST_SPEC --filenames-as-tags "${any_of_them}" PROPERTIES LABELS ${label})
endforeach()
catch_discover_tests(nearside_tests TEST_SPEC --filenames-as-tags "${not_yet_listed}")

# Without libFuzzer it cannot be linked, but it is still compiled and linted.
add_library(nearside_fuzz_entry OBJECT fuzz/libfuzzer/entry.cpp)
target_include_directories(nearside_fuzz_entry PUBLIC .)
if(NEARSIDE_SANITIZE STREQUAL "fuzz")
  add_executable(nearside_fuzz fuzz/targets.cpp)
  target_link_libraries(nearside_fuzz PRIVATE nearside_fuzz_entry nearside_simulator -fsanitize=fuzzer)
endif()

add_library(nearside_c11_threads OBJECT threads/shim/c11_threads.cpp)
if(NEARSIDE_SANITIZE STREQUAL "thread")
  target_link_libraries(nearside PRIVATE nearside_c11_threads)
  target_link_libraries(nearside_tests PRIVATE nearside_c11_threads)
endif()
