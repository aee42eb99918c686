#pragma once

#include <functional>

#include "io/file/location.h"
#include "io/index/index_header.h"
#include "io/local/host_file.h"

namespace diskport {

// The directory of cached indexes, which has one for each archive path. An index is built in a file
// without a name and moved into place when complete, so processes need no lock. Any call may block.
class IndexStore {
 public:
  // An empty `directory` stands for $XDG_CACHE_HOME/diskport.
  explicit IndexStore(const std::filesystem::path& directory);

  static Task<ArchiveStamp> stamp_of(const Location& archive, File& file);

  // Tells whether the archive still has the content from which an index was built.
  using Comparison = std::function<Task<bool>(const FoundIndex&)>;
  // Returns nothing if the index is missing, out of date, damaged or not trusted. If only the times
  // of a local archive have changed, `compare` decides, and the index is then given the new times.
  Task<std::optional<FoundIndex>> find(const Location& archive, const ArchiveStamp& stamp,
                                       const Comparison& compare) const;
  // Returns a file to build an index in. Fails if the directory is not writable.
  std::shared_ptr<HostFile> begin() const;
  // Completes the index in `file`, which came from begin(), and replaces any earlier one with it.
  Task<> publish(const Location& archive, const ArchiveStamp& stamp, HostFile& file,
                 IndexFile& index, ConstBytes root) const;
  // Removes the indexes whose archive is gone, and those that cannot be read. Returns how many.
  Task<size_t> prune() const;

  std::filesystem::path path_for(const Location& archive) const;

 private:
  std::vector<std::filesystem::path> list(std::error_code& error) const;
  Task<std::filesystem::path> find_under_other_name(const Location& archive,
                                                    const ArchiveStamp& stamp) const;

  std::filesystem::path directory_;
};

}  // namespace diskport
