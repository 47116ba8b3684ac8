# Redis loads this one, so it cannot need the sanitizers' libraries.
add_library(nearside_lockstep MODULE lockstep/kernel.cpp lockstep/libc.cpp)
target_include_directories(nearside_lockstep PRIVATE ..)
target_compile_options(nearside_lockstep PRIVATE -O2 -fno-sanitize=all -fno-lto -fvisibility=hidden)
target_link_options(nearside_lockstep PRIVATE -fno-sanitize=all)

find_library(BOOST_CONTEXT boost_context REQUIRED)
file(GLOB sources CONFIGURE_DEPENDS *.cpp ../seeds/*.cpp)
list(FILTER sources EXCLUDE REGEX "_test\\.cpp$")
add_library(nearside_simulator STATIC ${sources} ../support/encoding.cpp ../support/process.cpp)
target_include_directories(nearside_simulator PUBLIC ..)
target_compile_options(nearside_simulator PRIVATE -fno-lto $<$<NOT:$<BOOL:${NEARSIDE_SANITIZE}>>:-O1>)
target_compile_definitions(nearside_simulator PRIVATE NEARSIDE_LOCKSTEP="$<TARGET_FILE:nearside_lockstep>")
target_link_libraries(nearside_simulator PUBLIC nearside_app PRIVATE ${BOOST_CONTEXT} CLI11::CLI11 absl::strings)
add_dependencies(nearside_simulator nearside_lockstep)

add_executable(nearside_simulate EXCLUDE_FROM_ALL ../seeds/main/main.cpp)
target_link_libraries(nearside_simulate PRIVATE nearside_simulator)
