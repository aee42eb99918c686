#pragma once

#include "io/file/location.h"
#include "io/index/index_header.h"
#include "io/local/host_file.h"

namespace diskport {

// The directory of cached indexes, one for each archive path. An index is built in a file that has
// no name and is renamed into place whole, so processes need no lock. All calls may block.
class IndexStore {
 public:
  struct Found {
    std::shared_ptr<IndexFile> index;
    Buffer root;
  };

  // An empty `directory` stands for $XDG_CACHE_HOME/diskport.
  explicit IndexStore(const std::filesystem::path& directory);

  static Task<ArchiveStamp> stamp_of(const Location& archive, File& file);

  // Nothing if there is none, or it is out of date, damaged or another user's.
  Task<std::optional<Found>> find(const Location& archive, const ArchiveStamp& stamp) const;
  // A file to build an index in. Fails if the directory is not writable.
  std::shared_ptr<HostFile> begin() const;
  Task<> publish(const Location& archive, const ArchiveStamp& stamp, HostFile& file,
                 IndexFile& index, ConstBytes root) const;
  // Removes the indexes whose archive is gone, and those that cannot be read. Returns how many.
  Task<size_t> prune() const;

  std::filesystem::path path_for(const Location& archive) const;

 private:
  std::filesystem::path directory_;
};

}  // namespace diskport
