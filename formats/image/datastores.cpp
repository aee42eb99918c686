#include "formats/image/datastores.h"

#include <algorithm>
#include <filesystem>

#include <set>
#include "formats/driver/datastore_driver.h"
#include "formats/image/registry.h"

namespace diskport {
namespace {

std::vector<const DatastoreDriver*> datastore_drivers() {
  std::vector<const DatastoreDriver*> drivers;
  for (const Driver* driver : all_drivers()) {
    if (driver->as_datastore() != nullptr) drivers.push_back(driver->as_datastore());
  }
  return drivers;
}

std::vector<std::string_view> chunk_directories() {
  std::vector<std::string_view> names;
  for (const DatastoreDriver* driver : datastore_drivers()) {
    names.push_back(driver->layout().chunk_directory);
  }
  return names;
}

}  // namespace

std::string manifest_below(const Location& directory, const std::string& prefix) {
  for (const DatastoreDriver* driver : datastore_drivers()) {
    std::string name = prefix + std::string(driver->layout().manifest_name);
    if (directory.kind_of_entry(name) == Location::Kind::kFile) return name;
  }
  return "";
}

LocationPtr find_manifest(const Location& location) {
  const std::string name = location.is_directory() ? manifest_below(location, "") : "";
  return name.empty() ? nullptr : location.resolve(name, Location::Fallback::kNone);
}

const Driver* driver_of_manifest(const std::string& name) {
  const std::filesystem::path path = name;
  for (const DatastoreDriver* driver : datastore_drivers()) {
    if (path.has_filename() && path.filename() == driver->layout().manifest_name) return driver;
  }
  return nullptr;
}

std::string without_manifest(const std::string& name) {
  const std::filesystem::path path = name;
  return path.has_parent_path() && driver_of_manifest(name) != nullptr ? path.parent_path().native()
                                                                       : name;
}

std::vector<std::string> possible_images_in(const Location& directory) {
  std::vector<std::string> entries = directory.list(chunk_directories());
  std::set<std::string> with_manifest;
  for (const std::string& entry : entries) {
    if (without_manifest(entry) != entry) with_manifest.insert(without_manifest(entry));
  }
  std::erase_if(entries, [&](const std::string& entry) {
    return without_manifest(entry) == entry &&
           with_manifest.contains(entry.substr(0, entry.rfind('/')));
  });
  return entries;
}

std::string content_prefix_of(const Location& directory) {
  for (const DatastoreDriver* driver : datastore_drivers()) {
    const std::string name(driver->layout().content_directory);
    if (directory.kind_of_entry(name) == Location::Kind::kDirectory) return name + "/";
  }
  return "";
}

std::vector<std::string> snapshots_in(const Location& directory) {
  const std::vector<std::string_view> skipped = chunk_directories();
  const auto is_present = [&](std::string_view name) {
    return directory.kind_of_entry(std::string(name)).has_value();
  };
  if (!directory.is_directory() || std::ranges::none_of(skipped, is_present)) return {};
  const std::string prefix = content_prefix_of(directory);
  std::vector<std::string> snapshots;
  for (const std::string& entry : directory.list(skipped)) {
    const std::string name = without_manifest(entry);
    if (name != entry && name.starts_with(prefix)) snapshots.push_back(name.substr(prefix.size()));
  }
  return snapshots;
}

void descend_to_snapshot(const Location& datastore, StorageName& path, std::string& part) {
  if (part.empty()) return;
  for (const std::string& snapshot : snapshots_in(datastore)) {
    if (!(part + "/").starts_with(snapshot + "/")) continue;
    const std::string& top = path.with_secrets();
    path = fmt::format("{}{}{}{}/", top, top.ends_with('/') ? "" : "/",
                       content_prefix_of(datastore), snapshot);
    part.erase(0, snapshot.size() + 1);
    return;
  }
}

}  // namespace diskport
