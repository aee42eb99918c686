#pragma once

#include "formats/driver/driver.h"
#include "io/base/host_range.h"

namespace diskport {

// A download has a few members, or one for each 2 GiB of a split disk. A container with more than
// this is a backup of files, and is refused without being read to its end.
inline constexpr size_t kMaxMembers = 1024;

// A regular file in a container.
struct Member {
  // A range of the member, and where the container stores it. The rest of the member is holes.
  struct Piece {
    Le64 start;
    Le64 length;
    Le64 offset;
  };

  std::string name;
  uint64_t size = 0;
  std::vector<Piece> pieces{};          // These are in order, disjoint and within `size`.
  std::optional<HostRange> deflated{};  // If this is set, it has the bytes in place of `pieces`.
  std::optional<uint32_t> crc{};        // The CRC-32 of the member. A deflated one always has it.
  std::string_view problem{};  // If it cannot be read, this says what it is, such as "encrypted".
};

struct MemberList {
  void add(Member member, const File& container) {
    if (members.size() == kMaxMembers) {
      fail(ENOTSUP,
           "{}: it has over {} files, like a container's backup, so it is taken to hold no disk; "
           "unpack it, or {} to serve its bytes",
           container.name(), kMaxMembers, Remedy::kRawFormat);
    }
    members.push_back(std::move(member));
  }

  std::vector<Member> members;
  std::string damage;       // empty if none was found
  bool is_complete = true;  // False if only a pass over a compressed stream can find the rest.
};

// A format that holds files, such as tar. Its driver only lists them. Finding and opening the disks
// among them is the same for all containers, and is in formats/image/container.h.
class ContainerDriver : public Driver {
 public:
  ContainerDriver(std::string_view name, std::vector<std::string_view> suffixes)
      : Driver({.name = name, .suffixes = std::move(suffixes), .is_archive = true}) {}

  // If the file's size is unknown, this returns only the members that are near its start. A
  // compressed container has an index, with whatever scan() has stored there.
  virtual Task<MemberList> list_members(ImageFiles files) const = 0;

  const ContainerDriver* as_container() const final { return this; }
  bool recognises(ConstBytes /*head*/) const final { return false; }
  Task<ImageInfo> read_info(ImageFiles files) const final {
    const MemberList list = co_await list_members(files);
    ImageInfo image_info;
    for (const Member& member : list.members)
      image_info.parts.push_back({member.name, member.size});
    image_info.is_complete = list.is_complete;
    co_return image_info;
  }
  Task<> describe(ImageFiles /*files*/, bool /*is_being_written*/, Json& /*info*/) const final {
    co_return;
  }
  Task<OpenedParts> open(ImageFiles files, OpenContext /*context*/) const final {
    fail(ENOTSUP, "{}: it is a {} archive and no disk; unpack it", files.file->name(), name());
  }
};

}  // namespace diskport
