# What `cmake --install` puts where, and the Debian package that CPack makes of it.
include(GNUInstallDirs)

install(TARGETS nearside)

# The manual names the docs by their full path, and the prefix can still change at install time.
configure_file(cmake/install_manual.cmake.in install_manual.cmake @ONLY)
install(SCRIPT ${PROJECT_BINARY_DIR}/install_manual.cmake)

install(FILES README.md CONTRIBUTING.md TYPE DOC)
install(DIRECTORY docs config deploy examples TYPE DOC
  PATTERN nearside.1 EXCLUDE PATTERN __pycache__ EXCLUDE)

# The service names /usr/bin and /etc, so only the package has it.
install(FILES deploy/systemd/nearside.service deploy/systemd/nearside.socket
  DESTINATION /lib/systemd/system COMPONENT service EXCLUDE_FROM_ALL)
install(FILES deploy/systemd/nearside.yaml DESTINATION /etc/nearside
  COMPONENT service EXCLUDE_FROM_ALL)

set(CPACK_GENERATOR DEB)
set(CPACK_STRIP_FILES ON)
set(CPACK_DEB_COMPONENT_INSTALL ON)
set(CPACK_COMPONENTS_GROUPING ALL_COMPONENTS_IN_ONE)
set(CPACK_PACKAGE_CONTACT "The Nearside project")
set(CPACK_PACKAGE_DESCRIPTION_SUMMARY "coherent sidecar cache proxy for Redis")
set(CPACK_PACKAGE_DESCRIPTION "Nearside answers repeated reads from its own memory and forwards all else to
Redis, Sentinel or a Cluster. Redis tells it when a key changes.")
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SECTION database)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_PACKAGE_RECOMMENDS ca-certificates)
set(CPACK_DEBIAN_PACKAGE_SUGGESTS redis-server)
set(CPACK_DEBIAN_PACKAGE_CONTROL_STRICT_PERMISSION ON)
foreach(file conffiles postinst prerm postrm)
  list(APPEND CPACK_DEBIAN_PACKAGE_CONTROL_EXTRA ${PROJECT_SOURCE_DIR}/cmake/debian/${file})
endforeach()
include(CPack)
