#include "formats/container/member_files.h"

#include "io/async/offload.h"
#include "io/base/compression.h"
#include "io/file/joined_file.h"
#include "io/stream/decoded_file.h"

namespace diskport {
namespace {

class SmallMember final : public DecodedFile {
 public:
  SmallMember(std::shared_ptr<File> container, Member member, std::string name, Cache& cache)
      : DecodedFile(cache, {.max_block_size = member.size, .is_nested = container->is_decoded()}),
        container_(std::move(container)),
        member_(std::move(member)),
        name_(std::move(name)) {}

  const std::string& name() const override { return name_; }
  uint64_t size() const override { return member_.size; }

 private:
  Task<Block> block_at(uint64_t /*position*/) override {
    co_return Block{.start = 0, .size = member_.size};
  }

  Task<Decoded> decode(Block block, uint64_t /*needed*/) override {
    const Buffer input(std::min(member_.deflated->length, 2 * kMaxSmallMember));
    co_await container_->read(member_.deflated->offset, input.bytes());
    co_return co_await run_compute([&] {
      Buffer inflated(block.size);
      if (!inflate_block(input.bytes(), inflated.bytes()) ||
          crc32_of(inflated.bytes()) != member_.crc)
        fail_as<Damage>("{}: it is corrupt or fails its CRC; use another copy", name_);
      return Decoded{.bytes = std::move(inflated)};
    });
  }

  const std::shared_ptr<File> container_;
  const Member member_;
  const std::string name_;
};

}  // namespace

std::shared_ptr<File> stored_member(const std::shared_ptr<File>& container, const Member& member,
                                    std::string name) {
  std::vector<FilePiece> pieces;
  uint64_t end = 0;
  for (const Member::Piece& piece : member.pieces) {
    if (piece.start != end) pieces.push_back({nullptr, HostOffset(0), piece.start - end});
    pieces.push_back({container, HostOffset(piece.offset), piece.length});
    end = piece.start + piece.length;
  }
  if (end != member.size) pieces.push_back({nullptr, HostOffset(0), member.size - end});
  return join_pieces(std::move(name), std::move(pieces));
}

std::shared_ptr<File> small_deflated_member(std::shared_ptr<File> container, const Member& member,
                                            std::string name, Cache& cache) {
  return std::make_shared<SmallMember>(std::move(container), member, std::move(name), cache);
}

std::shared_ptr<File> member_as_gzip(const std::shared_ptr<File>& container, const Member& member,
                                     const std::string& name) {
  const ByteVector header{0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 0};
  ByteVector trailer;
  append(trailer, bytes_of(Le32(*member.crc)));
  append(trailer, bytes_of(Le32(static_cast<uint32_t>(member.size))));
  return join_pieces(name, {{file_of_bytes(name, header), HostOffset(0), header.size()},
                            {container, member.deflated->offset, member.deflated->length},
                            {file_of_bytes(name, trailer), HostOffset(0), trailer.size()}});
}

}  // namespace diskport
