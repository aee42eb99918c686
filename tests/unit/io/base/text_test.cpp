#include "io/base/text.h"

#include <gtest/gtest.h>

namespace diskport::test {
namespace {

TEST(Text, PrintableEscapesControlsAndStrayBytesOnly) {
  EXPECT_EQ(printable("disk é\n\x1b[2J"), R"(disk é\x0a\x1b[2J)");
  EXPECT_EQ(printable("\xc2\x9b|\xff|\xc0\xaf|\xed\xa0\x80|\xe2\x82"),
            R"(\xc2\x9b|\xff|\xc0\xaf|\xed\xa0\x80|\xe2\x82)");
  EXPECT_EQ(valid_utf8("a\n\xff"), "a\n\\xff");
}

TEST(Text, PercentEncoding) { EXPECT_EQ(percent_encoded("a/b c?&%\xff"), "a/b%20c%3F%26%25%FF"); }

TEST(Text, HumanSizes) {
  EXPECT_EQ(human_size(0), "0 B");
  EXPECT_EQ(human_size(1023), "1023 B");
  EXPECT_EQ(human_size(1536), "1.5 KiB");
  EXPECT_EQ(human_size(UINT64_MAX), "16 EiB");
}

}  // namespace
}  // namespace diskport::test
