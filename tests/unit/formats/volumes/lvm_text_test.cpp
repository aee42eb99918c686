#include "formats/volumes/lvm_text.h"

#include <gtest/gtest.h>

#include "io/base/error.h"

namespace diskport::test {
namespace {

TEST(LvmText, HasSectionsListsStringsAndComments) {
  const lvm::Section root = lvm::parse_text(R"(vg { # a comment with a }
    note = "a \" # }" size = 12 list = ["pv0", 7] inner {} })");
  const lvm::Section& group = root.section("vg");
  EXPECT_EQ(group.text("note"), R"(a \" # })");
  EXPECT_EQ(group.number("size", 0, 12), 12U);
  EXPECT_THROW(group.number("size", 0, 11), Error);
  EXPECT_EQ(group.list("list"), (std::vector<std::string_view>{"pv0", "7"}));
  EXPECT_EQ(group.section("inner").name, "inner");
}

TEST(LvmText, RefusesWhatIsUnfinishedOrTooDeep) {
  std::string deep;
  for (int level = 0; level < 100; ++level) deep = "a{" + deep.append("}");
  for (const std::string& text :
       std::vector<std::string>{"a {", "a = [1,", "a = \"b\\", "}", "a", deep})
    EXPECT_THROW(lvm::parse_text(text), Error) << text;
}

}  // namespace
}  // namespace diskport::test
