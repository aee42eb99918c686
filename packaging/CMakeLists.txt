# Installing, and the Debian package.
include(GNUInstallDirs)

install(TARGETS diskport)
install(FILES diskport.bash RENAME diskport
        DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions)
install(FILES diskport.sysusers RENAME diskport.conf DESTINATION lib/sysusers.d)
install(FILES ../README.md ../CHANGELOG.md ../CONTRIBUTING.md DESTINATION ${CMAKE_INSTALL_DOCDIR})
install(DIRECTORY ../docs DESTINATION ${CMAKE_INSTALL_DOCDIR})
# The manual links to these, so they keep the places that they have in the source.
install(FILES diskport.toml DESTINATION ${CMAKE_INSTALL_DOCDIR}/packaging)
install(FILES ../systemd/sandbox.conf ../systemd/server.conf DESTINATION ${CMAKE_INSTALL_DOCDIR}/systemd)
configure_file(install.cmake.in install.cmake @ONLY)
install(SCRIPT ${CMAKE_CURRENT_BINARY_DIR}/install.cmake)

set(CPACK_GENERATOR DEB)
set(CPACK_PACKAGE_CONTACT "The diskport maintainers")
set(CPACK_PACKAGE_DESCRIPTION "diskport serves the disk images of QEMU, VMware, Hyper-V and
VirtualBox, Proxmox backups and saved Xen guests as block devices,
with no conversion or extraction.")
set(CPACK_STRIP_FILES ON)
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SECTION admin)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_PACKAGE_DEPENDS "libmagic1, systemd | systemd-standalone-sysusers | systemd-sysusers")
set(CPACK_DEBIAN_PACKAGE_RECOMMENDS "ca-certificates, libbz2-1.0, libcurl4, libexpat1, liblzma5, libnbd0")
set(CPACK_DEBIAN_PACKAGE_SUGGESTS "fuse3, guestfish, kmod, libnbd-bin, librbd1, nbd-client, ntfs-3g")
file(GLOB CPACK_DEBIAN_PACKAGE_CONTROL_EXTRA debian/*)
set(CPACK_DEBIAN_PACKAGE_CONTROL_STRICT_PERMISSION ON)
include(CPack)
