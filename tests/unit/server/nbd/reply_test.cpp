#include "server/nbd/reply.h"

#include <gtest/gtest.h>

#include <array>

#include "tests/support/helpers.h"
#include "tests/support/memory_file.h"
#include "tests/unit/server/nbd/wire_bytes.h"

namespace diskport::test {
namespace {

// A layer that reads as `content`, in which each NUL byte is a hole.
class LayerWithHoles final : public Layer {
 public:
  explicit LayerWithHoles(const std::string& content)
      : file_(ByteVector(content.begin(), content.end())) {}

  const std::string& name() const override { return file_.name(); }
  uint64_t size() const override { return file_.size(); }
  Task<Extent> map(GuestOffset offset, uint64_t /*length*/) override {
    if (file_.bytes()[offset.value()] == 0) co_return Extent::of(Extent::kZero, 1);
    co_return Extent::data(file_, HostOffset(offset.value()), 1);
  }

 private:
  MemoryFile file_;
};

class ReplyFramingTest : public testing::Test {
 protected:
  using enum nbd::Framing;

  // Starts the reply to a request at offset 0x100000010, with the cookie "a cookie".
  nbd::Reply& start(nbd::Framing framing, size_t length = 0, uint16_t flags = 0) {
    const nbd::Request request{
        .flags = flags, .cookie = wire_value("a cookie"), .offset = 0x100000010, .length = length};
    return reply_.emplace(request, framing);
  }

  nbd::Reply& read(nbd::Framing framing, const std::string& content, uint16_t flags = 0) {
    nbd::Reply& reply = start(framing, content.size(), flags);
    const BackingChain chain({std::make_shared<LayerWithHoles>(content)}, content.size());
    runtime_.run(reply.make_read_result(nullptr).gather(chain, GuestOffset(0), content.size()));
    reply.set_data_from_read_result();
    return reply;
  }

  std::string sent() const {
    std::string bytes;
    for (size_t index = 0; index < reply_->fragment_count(); ++index)
      bytes += as_text(reply_->fragment(index).bytes);
    EXPECT_EQ(reply_->size(), bytes.size());
    return bytes;
  }

  static std::string simple(const std::string& error) {
    return wire_hex("67446698" + error) + "a cookie";
  }

  // `rest` starts with the chunk's length.
  static std::string chunk(const std::string& flags_and_type, const std::string& rest) {
    return wire_hex("668e33ef" + flags_and_type) + "a cookie" + wire_hex(rest);
  }

  static std::string extended_chunk(const std::string& flags_and_type, const std::string& rest) {
    return wire_hex("6e8a278c" + flags_and_type) + "a cookie" + wire_hex("0000000100000010" + rest);
  }

 private:
  TestRuntime runtime_;
  std::optional<nbd::Reply> reply_;
};

TEST_F(ReplyFramingTest, SuccessIsASimpleReplyWithoutExtendedHeaders) {
  for (const nbd::Framing framing : {kSimple, kStructured}) {
    start(framing).set_success();
    EXPECT_EQ(sent(), simple("00000000"));
  }
}

TEST_F(ReplyFramingTest, OnlyAStructuredErrorHasAMessage) {
  start(kSimple).set_error(nbd::Status::kNoSpace, "full");
  EXPECT_EQ(sent(), simple("0000001c"));
  start(kStructured).set_error(nbd::Status::kNoSpace, "full");
  EXPECT_EQ(sent(), chunk("0001 8001", "0000000a 0000001c 0004") + "full");
}

TEST_F(ReplyFramingTest, AnErrorReplacesTheData) {
  nbd::Reply& reply = read(kStructured, "data");
  EXPECT_FALSE(reply.is_error());
  reply.set_error(nbd::Status::kIoError, "");
  EXPECT_TRUE(reply.is_error());
  EXPECT_EQ(sent(), chunk("0001 8001", "00000006 00000005 0000"));
}

TEST_F(ReplyFramingTest, ASimpleReadSendsHolesAsZeros) {
  read(kSimple, wire_hex("aabb 000000 cc"));
  EXPECT_EQ(sent(), simple("00000000") + wire_hex("aabb 000000 cc"));
}

TEST_F(ReplyFramingTest, AStructuredReadHasAChunkForEachExtent) {
  read(kStructured, wire_hex("aabb 000000 cc"));
  EXPECT_EQ(sent(), chunk("0000 0001", "0000000a 0000000100000010 aabb") +
                        chunk("0000 0002", "0000000c 0000000100000012 00000003") +
                        chunk("0001 0001", "00000009 0000000100000015 cc"));
}

TEST_F(ReplyFramingTest, AFinalHoleCarriesTheDoneFlag) {
  read(kStructured, wire_hex("aa 0000"));
  EXPECT_EQ(sent(), chunk("0000 0001", "00000009 0000000100000010 aa") +
                        chunk("0001 0002", "0000000c 0000000100000011 00000002"));
}

TEST_F(ReplyFramingTest, TheDfFlagGivesOneDataChunk) {
  read(kStructured, wire_hex("aabb 000000 cc"), 4);
  EXPECT_EQ(sent(), chunk("0001 0001", "0000000e 0000000100000010 aabb000000cc"));
}

TEST_F(ReplyFramingTest, ADataHeaderAnnouncesTheWholeRead) {
  start(kSimple, 0x1000).set_data_header();
  EXPECT_EQ(sent(), simple("00000000"));
  start(kStructured, 0x1000).set_data_header();
  EXPECT_EQ(sent(), chunk("0001 0001", "00001008 0000000100000010"));
}

TEST_F(ReplyFramingTest, BlockStatusHasAChunkForEachContext) {
  const std::array<nbd::StatusDescriptor, 2> allocation{{{0x200, 0}, {0x400, 3}}};
  const std::array<nbd::StatusDescriptor, 1> dirty{{{0x600, 1}}};
  nbd::Reply& reply = start(kStructured, 0x600);
  reply.add_block_status(0, allocation, false);
  reply.add_block_status(1, dirty, true);
  EXPECT_EQ(sent(), chunk("0000 0005", "00000014 00000000 00000200 00000000 00000400 00000003") +
                        chunk("0001 0005", "0000000c 00000001 00000600 00000001"));
}

TEST_F(ReplyFramingTest, WithExtendedHeadersEveryChunkRepeatsTheRequestsOffset) {
  start(kExtended).set_success();
  EXPECT_EQ(sent(), extended_chunk("0001 0000", "0000000000000000"));
  start(kExtended).set_error(nbd::Status::kIoError, "");
  EXPECT_EQ(sent(), extended_chunk("0001 8001", "0000000000000006 00000005 0000"));
  read(kExtended, wire_hex("aa 0000"));
  EXPECT_EQ(sent(), extended_chunk("0000 0001", "0000000000000009 0000000100000010 aa") +
                        extended_chunk("0001 0002", "000000000000000c 0000000100000011 00000002"));
}

TEST_F(ReplyFramingTest, ExtendedBlockStatusHasACountAnd64BitDescriptors) {
  const std::array<nbd::StatusDescriptor, 1> allocation{{{0x500000000, 3}}};
  start(kExtended, 0x500000000).add_block_status(7, allocation, true);
  EXPECT_EQ(sent(),
            extended_chunk("0001 0006",
                           "0000000000000018 00000007 00000001 0000000500000000 0000000000000003"));
}

}  // namespace
}  // namespace diskport::test
