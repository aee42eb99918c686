#include "server/nbd/validation.h"

#include <gtest/gtest.h>
#include <rapidcheck.h>

#include <array>
#include <map>

#include "io/base/error.h"
#include "tests/unit/server/nbd/wire_bytes.h"

namespace diskport::test {
namespace {

// Command numbers and error values, from the protocol.
constexpr uint16_t kCmdRead = 0;
constexpr uint16_t kCmdWrite = 1;
constexpr uint16_t kCmdFlush = 3;
constexpr uint16_t kCmdTrim = 4;
constexpr uint16_t kCmdCache = 5;
constexpr uint16_t kCmdWriteZeroes = 6;
constexpr uint16_t kCmdBlockStatus = 7;
constexpr std::array kCommandsWithRange{kCmdRead,  kCmdWrite,       kCmdTrim,
                                        kCmdCache, kCmdWriteZeroes, kCmdBlockStatus};
constexpr int kNbdOk = 0;
constexpr int kNbdEperm = 1;
constexpr int kNbdEio = 5;
constexpr int kNbdEnomem = 12;
constexpr int kNbdEinval = 22;
constexpr int kNbdEnospc = 28;
constexpr int kNbdEoverflow = 75;
constexpr int kNbdEnotsup = 95;

class RequestValidationTest : public testing::Test {
 protected:
  RequestValidationTest() {
    session.target.size = 8 * kGiB;
    session.target.is_writable = true;
    session.framing = nbd::Framing::kStructured;
    session.contexts.emplace_back();
  }

  nbd::Request request_of(uint16_t command, uint64_t offset, uint64_t length, int flags) const {
    const bool is_extended = session.framing == nbd::Framing::kExtended;
    const std::string bytes = wire_hex(is_extended ? "21e41c71" : "25609513") +
                              wire_number(flags, 2) + wire_number(command, 2) + "a cookie" +
                              wire_number(offset, 8) + wire_number(length, is_extended ? 8 : 4);
    return nbd::parse_request(as_bytes(bytes), session.framing);
  }

  int error_for(uint16_t command, uint64_t offset, uint64_t length, int flags = 0) const {
    const auto refusal = nbd::validate(request_of(command, offset, length, flags), session);
    return refusal ? static_cast<int>(refusal->status) : kNbdOk;
  }

  static int out_of_range_error(uint16_t command) {
    return command == kCmdWrite || command == kCmdWriteZeroes ? kNbdEnospc : kNbdEinval;
  }

  nbd::Session session;
};

TEST_F(RequestValidationTest, RefusesUnknownCommands) {
  EXPECT_EQ(error_for(8, 0, 512), kNbdEinval);
  EXPECT_EQ(error_for(0xffff, 0, 512), kNbdEinval);
}

TEST_F(RequestValidationTest, EachCommandAcceptsOnlyItsOwnFlags) {
  // FUA is 1, NO_HOLE 2, DF 4, REQ_ONE 8 and FAST_ZERO 16.
  const std::map<uint16_t, int> allowed{{kCmdRead, 1 | 4},       {kCmdWrite, 1},
                                        {kCmdFlush, 1},          {kCmdTrim, 1},
                                        {kCmdCache, 1},          {kCmdWriteZeroes, 1 | 2 | 16},
                                        {kCmdBlockStatus, 1 | 8}};
  for (const auto& [command, flags] : allowed) {
    const uint64_t length = command == kCmdFlush ? 0 : 512;
    EXPECT_EQ(error_for(command, 0, length, flags), kNbdOk) << command;
    for (int flag = 1; flag <= 0x8000; flag *= 2) {
      EXPECT_EQ(error_for(command, 0, length, flag), (flags & flag) != 0 ? kNbdOk : kNbdEinval)
          << "command " << command << ", flag " << flag;
    }
  }
}

TEST_F(RequestValidationTest, DfAndBlockStatusMustHaveBeenNegotiated) {
  session.contexts.clear();
  EXPECT_EQ(error_for(kCmdBlockStatus, 0, 512), kNbdEinval);
  session.framing = nbd::Framing::kSimple;
  EXPECT_EQ(error_for(kCmdRead, 0, 512, 4), kNbdEinval);
  EXPECT_EQ(error_for(kCmdRead, 0, 512), kNbdOk);
}

TEST_F(RequestValidationTest, FlushHasNoRange) {
  EXPECT_EQ(error_for(kCmdFlush, 0, 0), kNbdOk);
  EXPECT_EQ(error_for(kCmdFlush, 1, 0), kNbdEinval);
  EXPECT_EQ(error_for(kCmdFlush, 0, 1), kNbdEinval);
}

TEST_F(RequestValidationTest, AReadOnlyExportRefusesOnlyChanges) {
  session.target.is_writable = false;
  for (const uint16_t command : {kCmdWrite, kCmdTrim, kCmdWriteZeroes})
    EXPECT_EQ(error_for(command, 0, 512), kNbdEperm) << command;
  for (const uint16_t command : {kCmdRead, kCmdCache, kCmdBlockStatus})
    EXPECT_EQ(error_for(command, 0, 512), kNbdOk) << command;
  EXPECT_EQ(error_for(kCmdFlush, 0, 0), kNbdOk);
}

TEST_F(RequestValidationTest, OnlyReadsAndWritesAreLimitedTo32MiB) {
  EXPECT_EQ(error_for(kCmdRead, 0, 0x2000000), kNbdOk);
  EXPECT_EQ(error_for(kCmdWrite, 0, 0x2000000), kNbdOk);
  EXPECT_EQ(error_for(kCmdRead, 0, 0x2000001), kNbdEoverflow);
  EXPECT_EQ(error_for(kCmdWrite, 0, 0x2000001), kNbdEinval);
  for (const uint16_t command : {kCmdTrim, kCmdCache, kCmdWriteZeroes, kCmdBlockStatus})
    EXPECT_EQ(error_for(command, 0, 0xffffffff), kNbdOk) << command;
  session.framing = nbd::Framing::kSimple;
  EXPECT_EQ(error_for(kCmdRead, 0, 0x2000001), kNbdEinval);
}

TEST_F(RequestValidationTest, ExtendedHeadersHave64BitLengths) {
  session.framing = nbd::Framing::kExtended;
  for (const uint16_t command : {kCmdTrim, kCmdCache, kCmdWriteZeroes, kCmdBlockStatus}) {
    EXPECT_EQ(error_for(command, 0, 8 * kGiB), kNbdOk) << command;
    EXPECT_EQ(error_for(command, 1, 8 * kGiB), out_of_range_error(command)) << command;
    EXPECT_EQ(error_for(command, 2, UINT64_MAX), out_of_range_error(command)) << command;
  }
  EXPECT_EQ(error_for(kCmdRead, 0, (4 * kGiB) + 1), kNbdEoverflow);
}

TEST_F(RequestValidationTest, OnlyAWriteOrThePayloadFlagAnnouncesAPayload) {
  constexpr int kPayloadFlag = 32;
  EXPECT_EQ(request_of(kCmdTrim, 0, 512, kPayloadFlag).payload_length, 0U);
  session.framing = nbd::Framing::kExtended;
  EXPECT_EQ(request_of(kCmdTrim, 0, 512, 0).payload_length, 0U);
  EXPECT_EQ(request_of(kCmdTrim, 0, 512, kPayloadFlag).payload_length, 512U);
  EXPECT_EQ(error_for(kCmdTrim, 0, 512, kPayloadFlag), kNbdEinval);
  for (const int flags : {0, kPayloadFlag}) {
    EXPECT_EQ(request_of(kCmdWrite, 0, 512, flags).payload_length, 512U);
    EXPECT_EQ(error_for(kCmdWrite, 0, 512, flags), kNbdOk);
    EXPECT_THROW(request_of(kCmdWrite, 0, kGiB, flags), Error);
  }
}

TEST_F(RequestValidationTest, ARangeMustBeInsideTheExportAndNotEmpty) {
  const uint64_t size = session.target.size;
  for (const uint16_t command : kCommandsWithRange) {
    SCOPED_TRACE(command);
    EXPECT_EQ(error_for(command, 0, 0), kNbdEinval);
    EXPECT_EQ(error_for(command, size - 1, 1), kNbdOk);
    EXPECT_EQ(error_for(command, size - 1, 2), out_of_range_error(command));
    EXPECT_EQ(error_for(command, size, 1), out_of_range_error(command));
    EXPECT_EQ(error_for(command, UINT64_MAX, 2), out_of_range_error(command));
  }
}

TEST_F(RequestValidationTest, BoundsAgreeWithArithmeticThatCannotOverflow) {
  EXPECT_TRUE(rc::check([this](uint64_t size, uint64_t anywhere, uint32_t random) {
    const int64_t nudge = *rc::gen::resize(100, rc::gen::inRange<int64_t>(-2, 3));
    session.target.size = size;
    const uint64_t length = 1 + (random % (32 * kMiB));
    // The range ends near the end of the export, or near 2^64, or anywhere.
    for (const uint64_t end : {size + nudge, static_cast<uint64_t>(nudge), anywhere}) {
      const uint64_t offset = end - length;
      const bool is_inside = static_cast<__uint128_t>(offset) + length <= size;
      for (const uint16_t command : kCommandsWithRange) {
        const int expected = is_inside ? kNbdOk : out_of_range_error(command);
        RC_ASSERT(error_for(command, offset, length) == expected);
      }
    }
  }));
}

TEST_F(RequestValidationTest, MapsErrnoValuesToTheProtocolsErrors) {
  const auto status = [this](int error, int flags = 0) {
    return static_cast<int>(nbd::status_for(error, request_of(kCmdWriteZeroes, 0, 1, flags)));
  };
  for (const int error : {EPERM, EROFS}) EXPECT_EQ(status(error), kNbdEperm);
  for (const int error : {ENOSPC, EDQUOT, EFBIG}) EXPECT_EQ(status(error), kNbdEnospc);
  for (const int error : {EIO, EINVAL, ENOENT, ENOTSUP}) EXPECT_EQ(status(error), kNbdEio);
  EXPECT_EQ(status(ENOMEM), kNbdEnomem);
  EXPECT_EQ(status(ENOTSUP, 16), kNbdEnotsup);  // with FAST_ZERO
}

}  // namespace
}  // namespace diskport::test
