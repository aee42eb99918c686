// An index that is stored next to its archive, so that it can be copied with it. It has the format
// of a cached index, but is tied to the archive's content and not to its path or times. Any call
// may block.
#pragma once

#include "io/file/location.h"
#include "io/index/index_header.h"
#include "io/local/new_file.h"

namespace diskport {

inline constexpr std::string_view kIndexBesideSuffix = ".dpindex";

// Returns nothing if there is no such index. One that is damaged, not trusted, or of other content
// than that of `file` is ignored with a warning.
Task<std::optional<FoundIndex>> find_index_beside(const Location& archive, File& file);

// An index that is being written. It appears when it is complete, in place of any earlier one.
class NewIndexBeside {
 public:
  // Fails unless the archive is a local file in a writable directory.
  explicit NewIndexBeside(const Location& archive);

  const std::string& path() const { return path_; }
  const std::shared_ptr<File>& file() const { return file_.file(); }
  // Completes `index`, which is stored in file(), for the archive that `stored` reads.
  Task<> publish(File& stored, IndexFile& index, ConstBytes root);

 private:
  const std::string path_;
  NewFile file_;
};

}  // namespace diskport
