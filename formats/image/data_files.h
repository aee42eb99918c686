#pragma once

#include <map>

#include "formats/driver/datastore_driver.h"
#include "formats/image/named_files.h"

namespace diskport {

// The files that one image names for its own data.
class DataFiles final : public DatastoreFiles {
 public:
  // `options` are those of the image's own file.
  DataFiles(LocationPtr image, PathPolicy policy, FileOptions options,
            NamedFileLocation::Role role = NamedFileLocation::kDataFile)
      : image_(std::move(image)), policy_(std::move(policy)), options_(options), role_(role) {}

  // Opens and keeps the files of ImageInfo::data_files. Two names of one file give the same File.
  // May block.
  // REQUIRES: no other thread is using this object.
  void open_listed(const std::vector<std::string>& names);
  const std::vector<LocationPtr>& listed_locations() const { return listed_locations_; }
  const std::vector<FileId>& listed_ids() const { return listed_ids_; }

  std::shared_ptr<File> open(const std::string& name) const override;
  std::vector<std::string> names_in(const std::string& directory) const override {
    return image_->names_in(directory);
  }
  std::string directory() const override { return directory_of(*image_); }
  void require_chunks_allowed(const std::string& directory) const override;
  Task<Buffer> read_chunk(std::string name, uint64_t max_size) const override;

 private:
  LocationPtr find(const std::string& name) const;

  const LocationPtr image_;
  const PathPolicy policy_;
  const FileOptions options_;
  const NamedFileLocation::Role role_;
  std::map<std::string, std::shared_ptr<File>> listed_;
  std::vector<LocationPtr> listed_locations_;
  std::vector<FileId> listed_ids_;
};

}  // namespace diskport
