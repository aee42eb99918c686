// A moved image's old name is a symbolic link, which no guest can forge. Where any program would
// read the new file rightly under the old name, that is an ordinary link. Otherwise it is a
// MoveLink, which has the format too, and which for other programs leads nowhere. All of these may
// block.
#pragma once

#include <filesystem>
#include "formats/image/named_files.h"
#include "io/file/location.h"

namespace diskport {

struct MoveLink {
  static std::optional<MoveLink> parse(const std::string& text);
  std::string text() const;
  // The name that a local target has until the link is in place.
  std::filesystem::path unfinished_path() const;

  std::string format;
  std::string token;   // It tells the unfinished files of different images apart.
  std::string target;  // An absolute path, or a remote name.
};

// Returns null unless `path` leads to a MoveLink. It gives the target its name if a crash has kept
// the move from doing so.
LocationPtr follow_move_links(const std::filesystem::path& path, const RemoteOptions& options);

// Makes `path` a symbolic link, atomically, in place of whatever it is. It does not sync.
void replace_by_link(const std::filesystem::path& path, const std::string& text);

// Fails for the name of an outdated or an unfinished copy.
void require_no_leftover_of_move(const std::string& name);

}  // namespace diskport
