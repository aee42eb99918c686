#include "formats/image/registry.h"

#include <algorithm>

#include "formats/container/ovf.h"
#include "formats/pbs/pbs_driver.h"
#include "formats/qcow2/overlay.h"
#include "formats/qcow2/qcow2_driver.h"
#include "formats/qed/qed_driver.h"
#include "formats/raw/raw_driver.h"
#include "formats/tar/tar_driver.h"
#include "formats/vdi/vdi_driver.h"
#include "formats/vhd/vhd_driver.h"
#include "formats/vhdx/vhdx_driver.h"
#include "formats/vma/vma_driver.h"
#include "formats/vmdk/vmdk_driver.h"
#include "formats/xen/xen_driver.h"
#include "formats/zip/zip_driver.h"
#include "io/base/text.h"

namespace diskport {

// The first driver that recognises a file gets it.
const std::vector<const Driver*>& all_drivers() {
  static const std::vector drivers{
      &qcow2::driver(), &qed::driver(), &vmdk::driver(),     &vhd::driver(), &vhdx::driver(),
      &vdi::driver(),   &vma::driver(), &pbs::driver(),      &xen::driver(), &tar::ova_driver(),
      &tar::driver(),   &zip::driver(), &loose_ovf_driver(), &raw::driver()};
  return drivers;
}

std::string list_formats(const std::function<bool(const Driver&)>& has_property) {
  std::vector<std::string_view> names;
  for (const Driver* driver : all_drivers()) {
    if (has_property(*driver)) names.push_back(driver->name());
  }
  std::string list;
  for (size_t index = 0; index < names.size(); ++index) {
    if (index != 0) list += index + 1 == names.size() ? " or " : ", ";
    list += names[index];
  }
  return list;
}

const Driver* find_driver(std::string_view name) {
  for (const Driver* driver : all_drivers()) {
    if (driver->name() == name || (!name.empty() && driver->traits().alias == name)) return driver;
  }
  return nullptr;
}

const Driver* find_backing_driver(std::string_view name) {
  if (name.starts_with(kOwnFormatPrefix)) name.remove_prefix(kOwnFormatPrefix.size());
  // QEMU records the name of its file protocol for a backing file that it opened with no format.
  const Driver* driver = name == "file" ? &raw::driver() : find_driver(name);
  return driver == nullptr || driver->is_archive() ? nullptr : driver;
}

const Driver& raw_driver() { return raw::driver(); }

const Driver* find_driver_by_suffix(std::string_view suffix) {
  for (const Driver* driver : all_drivers()) {
    if (std::ranges::count(driver->traits().suffixes, lower_case(suffix)) != 0) return driver;
  }
  return nullptr;
}

Task<std::shared_ptr<Layer>> open_overlay(std::shared_ptr<File> file, uint64_t size,
                                          const Secret& key) {
  return qcow2::open_overlay(std::move(file), size, key);
}

Secret new_overlay_key(bool is_secret) { return qcow2::overlay_key(is_secret); }

}  // namespace diskport
