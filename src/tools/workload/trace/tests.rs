use std::io::Write;

use super::*;

/// The keys, with `!` before each that is written; or the error.
fn read(bytes: &[u8], column: Option<&str>) -> String {
    let options = TraceOptions {
        column: column.map(Into::into),
        capture_port: 11211,
        ..TraceOptions::default()
    };
    let mut keys = Vec::new();
    let result = options.read_from(Box::new(bytes), &mut |key, write| {
        keys.push(format!("{}{}", if write { "!" } else { "" }, key.escape_ascii()))
    });
    result.map_or_else(|error| error.to_string(), |_| keys.join(" "))
}

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

#[test]
fn a_trace_reads_the_same_however_it_was_saved() {
    let lines = [
        "7\n8\n7\n9\n",
        "\u{feff}7\r\n8\r\n\r\n 7 \r\n9",
        "7\r8\r7\r9\r",
        "My trace, May\n\nblock\n7\n8\n7\n9\n",
        "key;\n7;\n8;\n;\n7;\n9;\n",
    ];
    let tables = [
        "t,key\n1,7\n2,8\n3,7\n4,9\n",
        "Export\nt;key\n1,5;\"7\"\n2,5;8\n;\n3,5;7\n4,5;9\n",
        "t\tkey\n1\t7\n2\t8\nt\tkey\n3\t7\n4\t9\n",
    ];
    let cases = lines.map(|text| (text, None)).into_iter().chain(
        tables.iter().flat_map(|&text| [None, Some("2"), Some("Key")].map(|column| (text, column))),
    );
    for (text, column) in cases {
        let marked = format!("\u{feff}{}", text.trim_start_matches('\u{feff}'));
        for bytes in [
            text.into(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(text, u16::to_le_bytes),
        ] {
            assert_eq!(read(&bytes, column), "7 8 7 9", "{text:?} by {column:?}");
        }
    }
    assert_eq!(read(b"key,size\na b,n/a\nc,5\nd,5\ne,5\n", None), "a b c d e");
    assert_eq!(read(b"a,n/a,1\nb,5,1\nc,5,1\n", Some("1")), "a b c");
    assert_eq!(read(b"0,a,1,9,4,get,0,\n0,b,1,9,4,set,60,\n", None), "a !b");
    assert_eq!(read(b"key\nuser:a\nuser|b\n", None), "user:a user|b");
    assert_eq!(read(b"0,a,1,9,4,get,0\n0,b,c,3,9,4,set,60\n1,a,1,9,4,gets,0\n", None), "a !b,c a");
}

#[test]
fn what_is_ambiguous_or_broken_is_an_error_with_its_line() {
    assert!(read(b"1,7\n2,8\n", None).starts_with("line 1: any of"));
    assert!(read(b"a,b\n1,7\n2,8\n", Some("c")).starts_with("line 1: there is no column"));
    for ending in ["\n", "\r\n", "\r"] {
        for last in ["4", "4\n", "4\n5,5\n"] {
            let error = read(
                format!("1,7\n2,8\n3,9\n\n{last}").replace('\n', ending).as_bytes(),
                Some("2"),
            );
            assert!(error.starts_with("line 5: "), "{error}");
        }
    }
    assert!(read(b"", None).contains("no requests"));
}

fn capture() -> Vec<u8> {
    let ip = || {
        etherparse::PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([192, 0, 2, 1], [192, 0, 2, 2], 9)
    };
    let mut frames = vec![Vec::new(); 5];
    ip().udp(5000, 11211).write(&mut frames[0], b"\0\0\0\0\0\x01\0\0get a b\r\n").unwrap();
    ip().udp(11211, 5000).write(&mut frames[1], b"\0\0\0\0\0\x01\0\0get reply\r\n").unwrap();
    ip().tcp(5000, 11211, 100, 9).write(&mut frames[2], b"set c 0 0 5\r\nget").unwrap();
    frames[3] = frames[2].clone();
    ip().tcp(5000, 11211, 116, 9).write(&mut frames[4], b" x\r\nmg d v\r\n").unwrap();
    let mut file = [0xa1b2_c3d4_u32, 0x0004_0002, 0, 0, 65535, 1].map(u32::to_le_bytes).concat();
    for frame in frames {
        file.extend([0, 0, frame.len() as u32, frame.len() as u32].map(u32::to_le_bytes).concat());
        file.extend(frame);
    }
    file
}

#[test]
fn binary_and_compressed_traces_are_read_whole_or_not_at_all() {
    let oracle: Vec<u8> = [7_u64, 8]
        .iter()
        .flat_map(|id| [&[0; 4][..], &id.to_le_bytes(), &[1; 4], &[0xff; 8]].concat())
        .collect();
    for (plain, keys) in [(capture(), "a b !c d"), (oracle, "7 8"), (b"7\n8\n".to_vec(), "7 8")] {
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        gzip.write_all(&plain).unwrap();
        assert_eq!(read(&plain, None), keys);
        assert!(plain.len() < 24 || read(&plain[..plain.len() - 3], None).contains("cut off"));
        for archive in [gzip.finish().unwrap(), zstd::encode_all(&plain[..], 1).unwrap()] {
            assert_eq!(read(&archive, None), keys);
            assert!((4..archive.len()).all(|len| read(&archive[..len], None).contains("cut off")));
        }
    }
}
