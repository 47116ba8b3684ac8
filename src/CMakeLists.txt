# One library for each directory. A module uses only those that are declared before it.

add_library(nearside_common INTERFACE)
target_include_directories(nearside_common INTERFACE ${PROJECT_SOURCE_DIR}/include)
target_include_directories(nearside_common SYSTEM INTERFACE ${BOOST_INCLUDE} ${XXHASH_INCLUDE})
target_link_libraries(nearside_common INTERFACE fmt::fmt Threads::Threads)

function(nearside_module name)
  file(GLOB sources CONFIGURE_DEPENDS ${name}/*.cpp)
  list(FILTER sources EXCLUDE REGEX "/main\\.cpp$")
  add_library(nearside_${name} STATIC ${sources})
  target_link_libraries(nearside_${name} PUBLIC nearside_common ${ARGN})
  if(NEARSIDE_PCH AND name STREQUAL "resp")
    target_precompile_headers(nearside_resp PRIVATE precompiled.hpp)
  elseif(NEARSIDE_PCH AND NOT name STREQUAL "base")
    target_precompile_headers(nearside_${name} REUSE_FROM nearside_resp)
  endif()
endfunction()

nearside_module(base PRIVATE spdlog::spdlog)
nearside_module(resp nearside_base)
nearside_module(config nearside_base PRIVATE PkgConfig::yaml_cpp absl::strings)
nearside_module(command nearside_resp)
nearside_module(cache nearside_config absl::flat_hash_set absl::flat_hash_map)
nearside_module(net nearside_config PRIVATE PkgConfig::libevent OpenSSL::SSL absl::strings)
nearside_module(upstream nearside_net nearside_cache nearside_resp absl::node_hash_map
  PRIVATE absl::strings)
nearside_module(proxy nearside_upstream nearside_command absl::flat_hash_map absl::inlined_vector
  PRIVATE absl::strings)
nearside_module(admin nearside_proxy PRIVATE absl::btree)
nearside_module(refill nearside_proxy)
nearside_module(app nearside_admin nearside_refill PRIVATE CLI11::CLI11 absl::strings)
set_property(SOURCE app/flags.cpp PROPERTY COMPILE_DEFINITIONS NEARSIDE_VERSION="${PROJECT_VERSION}")

add_executable(nearside app/main.cpp)
target_link_libraries(nearside PRIVATE nearside_app)
