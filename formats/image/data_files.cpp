#include "formats/image/data_files.h"

#include "formats/image/registry.h"

namespace diskport {

LocationPtr DataFiles::find(const std::string& name) const {
  const NamedFileLocation named(*image_, name, NamedFileLocation::kDataFile, policy_);
  named.require_allowed_as(raw_driver());
  if (named.location().id() == image_->id()) {
    fail(EINVAL, "{}: it names itself as its data file; restore it from a copy", image_->name());
  }
  return named.location().shared_from_this();
}

void DataFiles::open_listed(const std::vector<std::string>& names) {
  for (const std::string& name : names) {
    if (listed_.contains(name)) continue;
    const LocationPtr location = find(name);
    listed_.emplace(name, location->open(options_));
    listed_ids_.push_back(location->id());
  }
}

std::shared_ptr<File> DataFiles::open(const std::string& name) const {
  if (const auto listed = listed_.find(name); listed != listed_.end()) return listed->second;
  FileOptions read_only = options_;
  read_only.writable = false;
  return find(name)->open(read_only);
}

}  // namespace diskport
