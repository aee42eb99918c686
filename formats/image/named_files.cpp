#include "formats/image/named_files.h"

#include <algorithm>

#include "io/base/error.h"

namespace diskport {
namespace {

namespace fs = std::filesystem;

// If the image was reached through a symbolic link, it has two directories: QEMU looks in the
// link's. For a data file QEMU looks in the working directory, so that is the last resort.
FileLocation find_named(const FileLocation& image, const std::string& name,
                        bool try_working_directory, const std::string& description) {
  if (names_protocol(name) || name.find('\0') != std::string::npos) {
    fail(EPERM,
         "{} is refused: it is not a plain file name, and no setting admits json: or protocol "
         "names; point the image at a file with `qemu-img rebase -u`",
         description);
  }
  std::error_code ignored;
  std::vector<fs::path> candidates{image.path().parent_path() / name,
                                   image.real_path().parent_path() / name};
  if (try_working_directory) candidates.emplace_back(name);
  const auto found = std::ranges::find_if(
      candidates, [&](const fs::path& path) { return fs::exists(path, ignored); });
  try {
    return FileLocation(found == candidates.end() ? candidates.front() : *found);
  } catch (const Error& error) {
    fail(error.code(),
         "{} cannot be opened ({}); restore it, or change the name with `qemu-img rebase -u`",
         description, error.what());
  }
}

bool is_in_allowed_place(const FileLocation& file, const FileLocation& image,
                         const PathPolicy& policy) {
  const auto contains_file = [&](const fs::path& directory) {
    return is_below(file.real_path(), directory);
  };
  if (std::ranges::any_of(policy.allowed_directories, contains_file)) return true;
  // Only regular files, or an image on a block device could name every other device in /dev.
  std::error_code ignored;
  const fs::path directory = file.real_path().parent_path();
  return file.is_regular() &&
         (directory == image.real_path().parent_path() ||
          directory == fs::canonical(fs::absolute(image.path()).parent_path(), ignored));
}

}  // namespace

bool names_protocol(const std::string& name) {
  const size_t stop = name.find_first_of(":/");
  return stop != std::string::npos && name[stop] == ':';
}

NamedFileLocation::NamedFileLocation(const FileLocation& image, const std::string& name, Role role,
                                     const PathPolicy& policy)
    : description_(fmt::format("{}: its {} \"{}\"", image.path().native(),
                               role == kDataFile ? "data file" : "backing file", name)),
      location_(find_named(image, name, role == kDataFile, description_)),
      is_in_allowed_place_(is_in_allowed_place(location_, image, policy)) {
  if (is_in_allowed_place_) return;
  if (!location_.is_regular()) refuse("is not a regular file");
  if (policy.confine) refuse("lies outside the image's directory, to which its files are confined");
}

void NamedFileLocation::require_allowed_as(std::string_view format) const {
  if (is_in_allowed_place_ || format == "qcow2" || format == "qed") return;
  refuse("lies outside the image's directory and would be used as raw data");
}

void NamedFileLocation::refuse(std::string_view reason) const {
  fail(EPERM, "{} is refused: {} {}; if you trust the image, {} {}", description_,
       location_.real_path().native(), reason, Remedy::kAllowPath,
       location_.real_path().parent_path().native());
}

}  // namespace diskport
