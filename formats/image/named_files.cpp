#include "formats/image/named_files.h"

#include <algorithm>

#include "formats/image/locate.h"
#include "io/base/error.h"
#include "io/remote/url.h"

namespace diskport {
namespace {

// Returns the prefix that would allow a URL: its directory, or all of it if it has none.
std::string prefix_to_allow(const std::string& url) {
  const size_t slash = url.substr(0, url.find('?')).rfind('/');
  const bool has_directory = slash != std::string::npos && url[slash - 1] != '/';
  return has_directory ? url.substr(0, slash + 1) : url;
}

std::string how_to_rename(NamedFileLocation::Role role) {
  if (role == NamedFileLocation::kOwnFile) return "correct the name in the image";
  if (role == NamedFileLocation::kDataFile) return std::string(words_for(Remedy::kNameDataFile));
  return fmt::format(
      "change the name with `qemu-img rebase -u`, or {} for each backing file from the top down to "
      "this one",
      Remedy::kBackingFile);
}

std::string_view noun_for(NamedFileLocation::Role role) {
  if (role == NamedFileLocation::kOwnFile) return "file";
  return role == NamedFileLocation::kDataFile ? "data file" : "backing file";
}

// QEMU looks for a data file in the working directory, so that is the last resort for one.
LocationPtr find_named(const Location& image, const std::string& name, NamedFileLocation::Role role,
                       const PathPolicy& policy, const std::string& description) {
  const std::string renaming = how_to_rename(role);
  const bool is_url = protocol_of(name).has_value();
  if ((names_protocol(name) && !is_url) || name.find('\0') != std::string::npos) {
    fail(EPERM,
         "{} is refused: it is not a plain file name, and json: or such protocol names are never "
         "followed, even if you {} a directory; {}",
         description, Remedy::kAllowPath, renaming);
  }
  if (is_url && !is_allowed_url(name, policy.remote.allowed_urls)) {
    fail(EPERM,
         "{} is refused: it is a URL outside the allowed prefixes; if you trust the image, {} {}, "
         "or else {}",
         description, Remedy::kAllowUrl, prefix_to_allow(name), renaming);
  }
  try {
    if (is_url) return locate_remote(name, policy.remote, NamedBy::kImage);
    return image.resolve(name, role == NamedFileLocation::kDataFile
                                   ? Location::Fallback::kWorkingDirectory
                                   : Location::Fallback::kNone);
  } catch (const Error& error) {
    if (role == NamedFileLocation::kOwnFile)
      fail(error.code(), "{} cannot be opened ({}); restore it beside the image", description,
           error.what());
    fail(error.code(), "{} cannot be opened ({}); restore it, or {}", description, error.what(),
         renaming);
  }
}

}  // namespace

bool is_in_allowed_place(const Location& file, const Location& image, const PathPolicy& policy) {
  const auto contains_file = [&](const std::string& directory) {
    return is_below(file.canonical_name(), directory);
  };
  if (std::ranges::any_of(policy.allowed_directories, contains_file)) return true;
  if (file.is_remote() && is_allowed_url(file.canonical_name(), policy.remote.allowed_urls))
    return true;
  // Being beside the image counts only for regular files. Otherwise an image on a block device
  // could name every other device in /dev.
  return file.is_file() && image.is_beside(file);
}

bool names_protocol(const std::string& name) {
  const size_t stop = name.find_first_of(":/");
  return stop != std::string::npos && name[stop] == ':';
}

NamedFileLocation::NamedFileLocation(const Location& image, const std::string& name, Role role,
                                     const PathPolicy& policy)
    : description_(fmt::format("{}: its {} \"{}\"", image.name(), noun_for(role), name)),
      location_(find_named(image, name, role, policy, description_)),
      is_in_allowed_place_(protocol_of(name) || is_in_allowed_place(*location_, image, policy)) {
  if (is_in_allowed_place_) return;
  if (location_->is_remote()) refuse("is outside the image's remote directory");
  if (!location_->is_file()) refuse("is not a regular file");
  if (policy.confine) {
    refuse(
        fmt::format("is not beside the image, and such files are not followed in a served "
                    "directory or when you {}",
                    Remedy::kConfine));
  }
}

void NamedFileLocation::require_allowed_as(const Driver& driver) const {
  if (is_in_allowed_place_ || driver.traits().may_be_followed_anywhere) return;
  refuse("is not beside the image and would be used as raw data");
}

void NamedFileLocation::refuse(std::string_view reason) const {
  const bool is_remote = location_->is_remote();
  fail(EPERM, "{} is refused: {} {}; if you trust the image, {} {}{}", description_,
       location_->canonical_name(), reason, is_remote ? Remedy::kAllowUrl : Remedy::kAllowPath,
       directory_of(*location_), is_remote ? "/" : "");
}

}  // namespace diskport
